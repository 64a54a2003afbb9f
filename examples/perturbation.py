"""Rayleigh-Schrödinger perturbation series, to any order, from one call of `eigvalsh`.

The energies of H0 + t V are the eigenvalues of a matrix polynomial, and their Taylor coefficients
are the perturbation series. Degenerate levels need no separate treatment.

1. A particle in a lattice, H = −d²/dx² + 2t cos 2x, for a batch of wave numbers k. At the edge of
   the Brillouin zone, k = 1, every level of H0 is degenerate, and the lattice opens a gap.
2. The anharmonic oscillator, H = p²/2 + x²/2 + t x⁴, whose series diverges for every t.
"""

from fractions import Fraction
from typing import Any

import _figure
import torch
from torch import Tensor

import torch_utp as utp


def lattice(k: Tensor, waves: int = 12) -> tuple[Tensor, Tensor]:
    """H0 for each k, and V, in the basis of the plane waves exp(i (k + 2n) x)."""
    n = torch.arange(waves, dtype=k.dtype) - waves // 2
    return torch.diag_embed((k[:, None] + 2 * n) ** 2), ((n[:, None] - n).abs() == 1).to(k.dtype)


def oscillator(states: int) -> tuple[Tensor, Tensor]:
    """H0 and V in the lowest states of the harmonic oscillator."""
    n = torch.arange(states + 2, dtype=torch.float64)  # x⁴ passes through two states more
    lowering = torch.diag(n[1:].sqrt(), 1)
    x = (lowering + lowering.T) / 2**0.5
    return torch.diag(n[:states] + 0.5), torch.linalg.matrix_power(x, 4)[:states, :states]


def series(H0: Tensor, V: Tensor, order: int) -> Tensor:
    """The coefficients of all energies, of shape (order + 1, *batch, levels)."""
    return utp.eigvalsh(utp.taylor(H0, V, order=order))


def ground_state_series(order: int) -> Tensor:
    # V climbs four states at most, and must come back down. So this basis truncates nothing.
    return series(*oscillator(2 * order + 1), order)[:, 0]


def main() -> None:
    k = torch.tensor([0.25, 0.5, 0.75, 1.0], dtype=torch.float64)
    H0, V = lattice(k)
    bands = series(H0, V, order=6)
    print("The two lowest bands of the lattice")
    print("     k  band" + "".join(f"{f't^{d}':>11s}" for d in range(len(bands))))
    for i in range(len(k)):
        for band in range(2):
            row = "".join(f"{c:11.6f}" for c in bands[:, i, band])
            print(f"  {k[i]:.2f}  {band:4d}{row}")

    ground = ground_state_series(order=20)
    print("\nThe ground state of the anharmonic oscillator")
    for d, c in enumerate(ground[:8].tolist()):
        print(f"  t^{d}  {c:<22.15g}{Fraction(c).limit_denominator(4**d * 2)}")
    print(f"  t^20 {ground[20]:.15g}")

    def draw(left: Any, right: Any) -> None:
        t = torch.linspace(0, 4, 41, dtype=torch.float64)
        exact = torch.linalg.eigvalsh(H0[-1] + t[:, None, None] * V)[:, :2]
        left.plot(t, utp.evaluate(bands[:, -1, :2], t[:, None]), "C0")[0].set_label("order 6")
        left.plot(t[::2], exact[::2], "k.")[0].set_label("diagonalization")
        left.set(xlabel="t", ylabel="energy", title="The gap opens at k = 1")
        left.legend()
        H, quartic = oscillator(100)
        for t in 0.02, 0.03, 0.05, 0.1:
            sums = (ground * t ** torch.arange(len(ground)).double()).cumsum(0)
            error = sums - torch.linalg.eigvalsh(H + t * quartic)[0]
            right.semilogy(error.abs(), ".-", label=f"t = {t}")
        right.set(xlabel="order", xticks=range(0, 21, 5), title="Oscillator: error of the series")
        right.legend()

    _figure.save(draw, "perturbation.png", panels=2)


if __name__ == "__main__":
    main()
