"""Recover the Taylor series of eigenvalues that are tied, or nearly tied.

A(x) = Q(x) Λ(x) Q(x)ᵀ is built from known eigenvalues. At x = 1 two of them lie δ apart, and for
δ = 0 they agree up to the second derivative. We expand A at x = 1 + t, factor it, and compare.

This is the first example of Walter, Lehmann and Lamour, "Higher-order derivatives of the QR and of
the real symmetric eigenvalue decomposition in forward and reverse mode algorithmic
differentiation".
"""

from typing import Any

import _figure
import torch
from torch import Tensor

import torch_utp as utp

ORDER = 4


def matrix(x: Tensor, delta: Tensor) -> Tensor:
    """A(x), for each entry of delta."""
    c, s, one = x.cos(), x.sin(), torch.ones_like(x)
    rows = [[c, one, s, -one], [-s, -one, c, -one], [one, -s, one, c], [-one, c, one, s]]
    Q = torch.stack([torch.stack(row) for row in rows]) / 3**0.5
    return Q @ torch.diag_embed(eigenvalues(x, delta)) @ Q.T


def eigenvalues(x: Tensor, delta: Tensor) -> Tensor:
    third = delta * (-(x**3) / 2 + 2 * x**2 - 1.5 * x + 1) + x**3 + x**2 - 1
    values = torch.broadcast_tensors(x**2 - x + 0.5, 4 * x**2 - 3 * x, third, 3 * x - 1)
    return torch.stack(values, -1)


def expand(delta: Tensor, rtol: float | None = None) -> tuple[Tensor, Tensor]:
    """The recovered and the true coefficients, both of shape (ORDER + 1, *delta.shape, 4)."""
    x = utp.taylor(delta.new_ones(()), delta.new_ones(()), order=ORDER)  # x(t) = 1 + t
    A = utp.jet(lambda x: matrix(x, delta), x)
    return utp.eigvalsh(A, rtol=rtol), utp.jet(lambda x: eigenvalues(x, delta), x)


def errors(delta: Tensor, rtol: float | None = None) -> Tensor:
    recovered, true = expand(delta, rtol)
    return (recovered - true).abs()


def main() -> None:
    recovered, _ = expand(torch.tensor(0.0, dtype=torch.float64))
    print("The eigenvalues for delta = 0. The middle two split at t^3.")
    for d, row in enumerate(recovered.tolist()):
        print(f"  t^{d}" + "".join(f"{value:20.15f}" for value in row))

    delta = torch.logspace(-16, -0.25, 127, dtype=torch.float64)  # one batch
    error = errors(delta)
    # The paper ties eigenvalues closer than 1e-7. rtol is relative to the largest, which is 2.
    coarse = errors(delta, rtol=1e-7 / 2)
    print(f"\nThe largest error in any coefficient, for delta from 1e-16 to {delta[-1]:.2f}:")
    for i in range(4):
        default, paper = error[..., i].max(), coarse[..., i].max()
        print(f"  eigenvalue {i + 1}: {default:.1e}, or {paper:.1e} with ties below 1e-7")

    def draw(*panels: Any) -> None:
        for i, axes in enumerate(panels):
            for d in range(ORDER + 1):
                axes.loglog(delta, error[d, :, i].clamp(min=1e-17), ".", ms=4, label=f"$t^{d}$")
            axes.loglog(delta, coarse[..., i].amax(0), "k", lw=0.8, label="worst, ties below 1e-7")
            axes.set(xlabel="δ", title=f"Error in the coefficients of $λ_{i + 1}$")
        panels[0].legend(ncols=2)

    _figure.save(draw, "eigenvalues.png", panels=2, sharey=True)


if __name__ == "__main__":
    main()
