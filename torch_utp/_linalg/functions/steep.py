"""High fractional powers of ill-conditioned series, where a product of powers would cancel.

For p = n + a with 0 < a < 1, the terms of Xᵃ grow like the inverse powers of its least eigenvalue,
and those of Xᵖ do not up to order p. So Xⁿ Xᵃ loses digits. Start instead from

    xᵖ = sin(π a)/π ∫ σᵃ xⁿ⁺¹ / (x + σ) dσ/σ,

and take the trapezoidal rule in log σ, with step h and eigenvalues up to 1 in size. For nodes below
R = 2, divide xⁿ⁺¹ by x + σ. For the others expand in x/σ. The sums over the nodes of each power of
x are geometric, which leaves

    xᵖ = (−1)ⁿ⁺¹ h sin(π a)/π [Σ_{σ<R} σᵖ⁺¹ / (x + σ) + Σ_{m≥0} (−x)ᵐ Rᵖ⁻ᵐ / (1 − e^((p−m) h))].

A resolvent is large only where its weight σᵖ⁺¹ is small.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import multiseries

_R = 2.0


def cancels(w: Tensor, p: float, order: int) -> Tensor:
    """The items for which the product loses more bits than this rule, which loses about p."""
    reach = min(order, p)
    return (2 - reach) * w[:, 0].log2() > reach + 4


def room(w: Tensor) -> Tensor:
    """For each item, the least angle between an eigenvalue and the negative axis."""
    return math.pi - w.angle().abs().amax(-1)


def steep_power(
    X: Tensor, w: Tensor, p: float, resolvent: Callable[[float], Tensor], is_normal: bool
) -> Tensor:
    """Xᵖ for a multiseries whose base has the eigenvalues w, of which the largest has size 1.

    ``resolvent(σ)`` is the inverse of X + σ. A product gives a more accurate base.
    """
    order = multiseries.order(X)
    spare = math.floor(p) - order
    if spare > 0:
        rest = steep_power(X, w, p - spare, resolvent, is_normal)
        return multiseries.times(multiseries.power(X, spare), rest)
    digits = -math.log(torch.finfo(w.dtype).eps)
    # The rule is off by exp(−2π ρ/h), where ρ is the `room` of the eigenvalues.
    # No Taylor coefficient is off by much more than exp(2 ρ/h) times that.
    h = 2 * (math.pi - 1) * float(room(w).min()) / digits
    # A Jordan block acts like further orders.
    degree = math.ceil(digits / math.log(_R)) + 6 * (order + (0 if is_normal else w.shape[-1] - 1))
    weights = [(-1) ** m * _R ** (p - m) / -math.expm1((p - m) * h) for m in range(1, degree)]
    F = multiseries.polynomial(X, weights)
    span = math.log(_R / float(w.abs().min())) + digits / (p + 1)
    for j in range(1, math.ceil(span / h) + 1):
        node = _R * math.exp(-j * h)
        # Scaling the resolvent in steps keeps a weight from underflowing before it is applied.
        half = node ** ((p + 1) / 2)
        F.add_(resolvent(node).mul_(half), alpha=half)
    nearest = round(p)
    sine = (-1) ** nearest * math.sin(math.pi * (p - nearest))
    F[0, 0].diagonal(0, -2, -1).add_(_R**p / -math.expm1(p * h))
    return F.mul_(-h * sine / math.pi)
