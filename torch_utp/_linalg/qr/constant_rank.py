"""Unpivoted QR of a series whose first r columns span it for every t.

Ranks differ between items, and shapes cannot. So the columns beyond r are replaced by constant ones
that complete the basis. That keeps the decomposition regular, and its first r columns as they are.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime.guard import unless
from ..._runtime.thresholds import rank_rtol
from ..._series.extremes import largest
from ..matmul.rules import product
from . import rules
from .rank_check import checked, tolerance
from .triangular import upper_inverse


def _leading(R0: Tensor, rows: int) -> tuple[Tensor, Tensor]:
    """The mask of the columns that `qr` finds independent, and the items that those do not span."""
    K, limit = R0.shape[-2], rank_rtol(R0.dtype, rows)
    norms = R0.abs().sum(-2, keepdim=True)
    R0 = R0 / norms.where(norms > 0, 1)
    vanishes = (R0.diagonal(0, -2, -1).abs() <= limit).unsqueeze(-2)
    inverse = upper_inverse(R0[..., :K].where(~vanishes, _series.identity(R0, K)), 0, False)
    dependent = vanishes | (largest(inverse, -2).unsqueeze(-2) * limit >= 1)
    kept = dependent.cumsum(-1) == 0
    growth = largest(product(inverse.where(kept, 0), R0), -2).clamp(min=1)
    return kept, (largest(R0 * ~kept.mT, -2) > 8 * limit * growth).any(-1)[0]


def factor(A: Tensor, signs: int) -> tuple[Tensor, Tensor]:
    """The reduced factors, for an A that is not empty."""
    M, N = A.shape[-2:]
    K, A0 = min(M, N), A[:1].detach()
    Q0 = rules.qr(A0[..., :K], signs, False)[0]
    kept, failed = _leading(product(Q0.mH, A0).triu(), M)
    X = _series.spoiled(A[..., :K] * kept, A)
    X = unless(
        failed,
        "torch_utp.qr: a column of A[0] depends on those before it in {where}, but a later one "
        "does not, so the leading columns do not span the matrix. Use qr_pivoted.",
        torch.cat([X[:1] + Q0 * ~kept, X[1:]]),
    )
    Q, T, _ = rules.qr(X, signs, False)
    R = (product(Q.mH, A) * kept.mT).triu()
    if len(A) > 1:
        dependence = product(upper_inverse(T.detach(), 0, False), R.detach())
        zero = tolerance("qr", "rtol", 0.0, A)
        R = R * checked("qr", A, Q, dependence, kept, zero, zero).mT
    return Q, R
