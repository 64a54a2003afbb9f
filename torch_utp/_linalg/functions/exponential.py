"""The exponential of any square series, by scaling and squaring.

exp(X) is the Taylor polynomial of X / 2ˢ, squared s times. The error of the polynomial in a term
of degree d is bounded, relative to that term, by what it is for a matrix of norm ‖X_0‖ + d. The
sizes of the later terms do not matter, so s depends on the base and on the order alone.

While a diagonal entry is near 1, the 1 is kept apart from it: the iterate is Y + diag(c) with c_i
0 or 1. Slow modes beside fast ones then keep their digits however large s is.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.report import refuse
from ..._runtime.thresholds import thresholds
from ..._series.extremes import largest, spoil
from . import kernels, multiseries
from .rules import Frechet, directions

# The polynomial of this degree is exact to rounding up to the norm _RADIUS.
_DEGREE = {torch.float64: 12, torch.float32: 6}
_RADIUS = 0.25


def norm_bound(A0: Tensor) -> Tensor:
    """A bound on the spectral norm that A0 shares with its adjoint."""
    sizes = A0.abs()
    return torch.maximum(sizes.sum(-1), sizes.sum(-2)).amax(-1)


def _square(Y: Tensor, ones: Tensor) -> tuple[Tensor, Tensor]:
    Y = multiseries.times(Y, Y).addcmul_(Y, ones.unsqueeze(-1) + ones.unsqueeze(-2))
    diagonal = multiseries.diagonal(Y)
    merged = ones * (diagonal.real < -0.5)
    diagonal.add_(merged)
    return Y, ones - merged


def exponential(X: Tensor) -> Tensor:
    """exp of a multiseries."""
    norm = norm_bound(X[0, 0]).nan_to_num(0, 0)
    steps = ((norm + multiseries.order(X)).log2() - math.log2(_RADIUS)).ceil().clamp(min=0)
    coefficients = [1 / math.factorial(j + 1) for j in range(_DEGREE[norm.dtype])]
    Y = multiseries.polynomial(X * torch.exp2(-steps)[:, None, None], coefficients)
    ones = norm.new_ones(X.shape[2:-1])
    fewest, most = map(int, steps.aminmax())
    for _ in range(fewest):
        Y, ones = _square(Y, ones)
    for step in range(fewest, most):
        (items,) = (steps > step).nonzero(as_tuple=True)
        Y[:, :, items], ones[items] = _square(Y[:, :, items], ones[items])
    multiseries.diagonal(Y).add_(ones)
    return Y


def _hopeless(A0: Tensor, finite: Tensor) -> Tensor:
    """The items whose norm leaves no digit, unless their structure protects them."""
    norm, info = norm_bound(A0), torch.finfo(A0.dtype)
    limit = 1 / thresholds(A0.dtype).worst_exponential
    hopeless = (norm > limit) & finite
    if hopeless.any():
        B, norm = A0[hopeless], norm[hopeless]
        diagonal = B.diagonal(0, -2, -1)
        triangular = (largest(B.triu(1)) == 0) | (largest(B.tril(-1)) == 0)
        triangular &= largest(diagonal - diagonal.real, -1) <= limit
        unit = B / norm[:, None, None]
        growth = torch.linalg.eigvalsh(unit + unit.mH)[:, -1] / 2 + 8 * B.shape[-1] * info.eps
        vanishes = growth * norm < 2 * math.log(info.tiny)
        hopeless[hopeless.clone()] = ~(triangular | vanishes) | norm.isinf()
    return hopeless


class Exponential(Frechet):
    schema = "exponential(Tensor A, Tensor? E) -> Tensor"
    deferrable = True

    @staticmethod
    def fill(F: Tensor, A: Tensor, E: Tensor | None) -> None:
        F.copy_(exponential(multiseries.assemble(A, directions(E)))[-1])

    @classmethod
    def compute(cls, A: Tensor, *args: Any) -> Tensor:
        return kernels.exponential(cls.blocked, A, *args)

    @classmethod
    def blocked(cls, A: Tensor, *args: Any) -> Tensor:
        if args[0] is not None or A.numel() == 0:
            return super().blocked(A, *args)
        finite = largest(A[0]).isfinite()
        refuse(
            "expm",
            _hopeless(A[0], finite),
            A,
            "the norm of A[0] is so large in {where} that rounding would leave no correct digit "
            "in its exponential. Use float64, or rescale the problem.",
        )
        F = super().blocked(A, *args)
        refuse(
            "expm",
            finite & ~largest(F[0]).isfinite(),
            A,
            "the exponential of A[0] overflows in {where}. Use float64, or subtract c I from A[0] "
            "and keep the factor exp(c) apart.",
        )
        spoil(~finite.view(-1), F.view(len(F), -1, *F.shape[-2:]))
        return F


matrix_exponential = register(Exponential)
