"""High fractional powers of ill-conditioned series, where a product of powers would cancel.

For p = n + a with 0 < a < 1, the terms of Xᵃ grow like the inverse powers of its least eigenvalue,
and those of Xᵖ do not up to order p. So Xⁿ Xᵃ loses digits. Start instead from

    xᵖ = sin(π a)/π ∫ σᵃ xⁿ⁺¹ / (x + σ) dσ/σ,

and take the trapezoidal rule in log σ, with step h and eigenvalues in (0, 1]. For nodes below
R = 2, divide xⁿ⁺¹ by x + σ. For the others expand in x/σ. The sums over the nodes of each power of
x are geometric, which leaves

    xᵖ = (−1)ⁿ⁺¹ h sin(π a)/π [Σ_{σ<R} σᵖ⁺¹ / (x + σ) + Σ_{m≥0} (−x)ᵐ Rᵖ⁻ᵐ / (1 − e^((p−m) h))].

A resolvent is large only where its weight σᵖ⁺¹ is small.
"""

import math

import torch
from torch import Tensor

from . import multiseries

_R = 2.0


def cancels(w: Tensor, p: float, order: int) -> Tensor:
    """The items for which the product loses more bits than this rule, which loses about p."""
    reach = min(order, p)
    return (2 - reach) * w[:, 0].log2() > reach + 4


def steep_power(X: Tensor, w: Tensor, p: float) -> Tensor:
    """Xᵖ for a multiseries with base diag(w), whose largest entry is 1."""
    order = multiseries.order(X)
    spare = math.floor(p) - order
    if spare > 0:
        return multiseries.times(multiseries.power(X, spare), steep_power(X, w, p - spare))
    digits = -math.log(torch.finfo(w.dtype).eps)
    # The rule is off by exp(−2π²/h), and no Taylor coefficient by more than exp(2π/h) times that.
    h = 2 * math.pi * (math.pi - 1) / digits
    degree = math.ceil(digits / math.log(_R)) + 6 * order
    weights = [(-1) ** m * _R ** (p - m) / -math.expm1((p - m) * h) for m in range(1, degree)]
    F = multiseries.polynomial(X, weights)
    span = math.log(_R / float(w.min())) + digits / (p + 1)
    for j in range(1, math.ceil(span / h) + 1):
        node = _R * math.exp(-j * h)
        # Scaling the resolvent in steps keeps a weight from underflowing before it is applied.
        half = node ** ((p + 1) / 2)
        F.add_(multiseries.inverse(X, w + node).mul_(half), alpha=half)
    nearest = round(p)
    sine = (-1) ** nearest * math.sin(math.pi * (p - nearest))
    return multiseries.with_base(F.mul_(-h * sine / math.pi), w**p)
