"""The Taylor coefficients of special functions about a point x, in double precision.

Each function takes x and a count, and returns that many coefficients along a new first axis. They
come from the recurrence of a differential equation. Where that would let a singular solution grow,
they come from an integral, or from the recurrence run backwards.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor, special

from ..._series.arithmetic import multiply

Expansion = Callable[[Tensor, int], Tensor]


def _bessel_equation(
    x: Tensor, value: Tensor, slope: Tensor, count: int, a: int, b: int, n: int
) -> Tensor:
    """The solution of x² y″ + a x y′ + (b x² − n²) y = 0."""
    r = 1 / x
    c = [torch.zeros_like(x), torch.zeros_like(x), value, slope]
    for k in range(count - 2):
        rest = ((k * (k - 1 + a) - n * n) * c[-2] + b * c[-4]) * r
        rest = (rest + (k + 1) * (2 * k + a) * c[-1] + 2 * b * c[-3]) * r + b * c[-2]
        c.append(rest / -((k + 1) * (k + 2)))
    return torch.stack(c[2 : count + 2])


def _cylinder(
    zeroth: Callable[[Tensor], Tensor],
    first: Callable[[Tensor], Tensor],
    signs: tuple[int, int],
    n: int,
    x: Tensor,
    count: int,
) -> Tensor:
    """Cₙ for n = 0 or 1, where C₀′ = signs[0] C₁ and (x C₁)′ = signs[1] x C₀."""
    C0, C1 = zeroth(x), first(x)
    value, slope = (C1, signs[1] * C0 - C1 / x) if n else (C0, signs[0] * C1)
    return _bessel_equation(x, value, slope, count, 1, -signs[0] * signs[1], n)


def _powers(z: Tensor, count: int) -> Tensor:
    """The coefficients of exp(z t)."""
    steps = [torch.ones_like(z), *(z / k for k in range(1, count))]
    return torch.stack(steps).cumprod(0)


def _regular(
    far: Expansion, unit: complex, n: int | None, scaled: bool, x: Tensor, count: int
) -> Tensor:
    """`far`, but for small x a mean of (s / unit)ⁿ exp(unit s x) over s in (−1, 1).

    The mean is over Chebyshev's nodes. If n is None it is over Legendre's, without the factor.
    """
    reach = max(25, count)
    size = reach + count // 2 + 16
    if n is None:
        nodes, weights = (x.new_tensor(a) for a in np.polynomial.legendre.leggauss(size))
        weights = weights / 2
    else:
        nodes = x.new_tensor(np.cos(np.pi * (np.arange(size) + 0.5) / size))
        weights = (nodes / unit) ** n / size
    near = x.abs() < reach
    inner = x[near]
    exponents = (unit * nodes).unsqueeze(-1) * inner - (inner.abs() if scaled else 0)
    terms = (_powers(unit * nodes, count) * weights) @ exponents.exp()
    result = far(x, count)
    result[:, near] = terms if x.is_complex() else terms.real
    return result


def _spherical(x: Tensor, count: int) -> Tensor:
    value = x.sin() / x
    return _bessel_equation(x, value, (x.cos() - value) / x, count, 2, 1, 0)


def _scaled(expansion: Expansion, sign: int, x: Tensor, count: int) -> Tensor:
    """Of exp(sign |x|) f, given the coefficients of f times that factor at x."""
    rate = torch.where(x < 0, -sign, sign).to(x.dtype)
    return multiply(expansion(x, count), _powers(rate, count))


def _erfcx(x: Tensor, count: int) -> Tensor:
    """y′ = 2 x y − 2/√π, and so (k + 1) c_(k+1) = 2 x c_k + 2 c_(k−1)."""
    twice, value = 2 * x, special.erfcx(x)
    c = [value, twice * value - 2 / math.sqrt(math.pi)]
    for k in range(1, count - 1):
        c.append((twice * c[k] + 2 * c[k - 1]) / (k + 1))
    # Between k and K a second solution outgrows this one by about exp(2 x (√(2K) − √(2k))).
    edge = 4 / math.sqrt(2 * count)
    ratios = [torch.zeros_like(x)]
    for k in range(int((18 / edge + math.sqrt(2 * count)) ** 2 / 2), 0, -1):
        ratios = [2 / ((k + 1) * ratios[0] - twice), *ratios[: count * (k < count)]]
    backward = torch.stack([value, *ratios[: count - 1]]).cumprod(0)
    return torch.where(x > edge, backward, torch.stack(c[:count]))


EXPANSIONS: dict[str, Expansion] = {
    "erfcx": _erfcx,
    "spherical_j0": partial(_regular, _spherical, 1j, None, False),
}
for _n in (0, 1):
    _j = partial(_cylinder, special.bessel_j0, special.bessel_j1, (-1, 1), _n)
    _y = partial(_cylinder, special.bessel_y0, special.bessel_y1, (-1, 1), _n)
    _i = partial(_cylinder, special.i0, special.i1, (1, 1), _n)
    _ie = partial(_cylinder, special.i0e, special.i1e, (1, 1), _n)
    _k = partial(_cylinder, special.modified_bessel_k0, special.modified_bessel_k1, (-1, -1), _n)
    _ke = partial(
        _cylinder,
        special.scaled_modified_bessel_k0,
        special.scaled_modified_bessel_k1,
        (-1, -1),
        _n,
    )
    EXPANSIONS |= {
        f"j{_n}": partial(_regular, _j, 1j, _n, False),
        f"y{_n}": _y,
        f"i{_n}": partial(_regular, _i, 1, _n, False),
        f"i{_n}e": partial(_scaled, partial(_regular, _ie, 1, _n, True), -1),
        f"k{_n}": _k,
        f"k{_n}e": partial(_scaled, _ke, 1),
    }
