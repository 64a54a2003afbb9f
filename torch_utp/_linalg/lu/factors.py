"""The LU factors of coefficient 0, and the rule that calls a matrix singular.

A pivot that is merely small says nothing, as in diag(1, 1e-200), and a singular matrix seldom gives
a pivot that is exactly zero. Changing row i of A by relative errors δ changes det A by up to
δ Σⱼ |Aᵢⱼ| |A⁻¹ⱼᵢ| of itself. A is singular to working precision once rounding makes that 1. The
measure ignores the scales of rows and columns. It is taken only where a pivot has lost half its
digits to cancellation.
"""

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._runtime.report import refuse
from ..._runtime.thresholds import rank_rtol
from ..._series.extremes import largest

SINGULAR = (
    "A is singular to working precision at t = 0 in {where}. Use lstsq or pinv for a constant "
    "deficient rank, det for its determinant, float64 if it is only ill-conditioned, or the form "
    "that ends in _ex to mark such items and go on."
)
ZERO_ON_DIAGONAL = (
    "A is singular at t = 0 in {where}: its diagonal holds a zero. Use lstsq or pinv."
)


def singular(A0: Tensor, pivots: Tensor, cancelled: Tensor, share: float = 0.5) -> Tensor:
    """Which matrices are singular, given the size of each pivot and of the terms that formed it.

    Those are looked at in which a pivot has lost that ``share`` of its digits.
    """
    eps = torch.finfo(A0.dtype).eps
    suspect = (pivots <= eps**share * cancelled).any(-1)
    if not suspect.any():
        return suspect
    S = A0[suspect]
    S = S / largest(S, -1).unsqueeze(-1)
    sensitivity = (torch.linalg.inv_ex(S).inverse.mT * S).abs().sum(-1).amax(-1)
    lost = (pivots <= 2 * eps * cancelled).any(-1)
    lost[suspect] |= ~(sensitivity * rank_rtol(A0.dtype, A0.shape[-1]) < 1)
    return lost


def factor(A: Tensor, function: str | None) -> tuple[Tensor, Tensor]:
    """LAPACK's factors of A[0], with one batch axis, and NaN for an item that is not finite.

    A singular item raises in the name of ``function``, if there is one.
    """
    A0 = flat(A[:1])[0]
    LU, pivots, _ = torch.linalg.lu_factor_ex(A0)
    if A0.numel() == 0:
        return LU, pivots
    # With multipliers of at most √2, the sum of a column bounds the terms that formed its pivot.
    bounds = 2 * torch.finfo(A.dtype).eps ** 0.5 * LU.abs().sum(-2)
    if (LU.diagonal(0, -2, -1).abs() > bounds).all():
        return LU, pivots
    if not A0.sum().isfinite():
        bad = ~largest(A0).isfinite()
        LU[bad] = torch.nan
        pivots[bad] = A.shape[-1]
    if function is not None:
        size = LU.abs()
        cancelled = (size.tril(-1) * size.mT).sum(-1)
        refuse(function, singular(A0, size.diagonal(0, -2, -1), cancelled), A, SINGULAR)
    return LU, pivots


def permutation_sign(pivots: Tensor) -> Tensor:
    """The determinant of LAPACK's row exchanges."""
    unmoved = torch.arange(1, pivots.shape[-1] + 1, device=pivots.device)
    return 1 - 2 * ((pivots != unmoved).sum(-1) % 2)


class LUFactor(Decision):
    """The factors come transposed, which is the order in which LAPACK keeps them."""

    schema = "lu_factor(Tensor A, str function) -> (Tensor, Tensor)"
    batch_axes = (1, 1)

    @staticmethod
    def compute(A: Tensor, function: str) -> tuple[Tensor, Tensor]:
        LU, pivots = factor(A, function)
        return LU.mT.contiguous().view(A.shape), pivots.view(*A.shape[:-2], 1, A.shape[-1])

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return A.new_empty(A.shape), A.new_empty((*A.shape[:-2], 1, A.shape[-1]), dtype=torch.int32)


lu_factor = register(LUFactor)
