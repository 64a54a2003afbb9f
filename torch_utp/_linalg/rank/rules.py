"""QR with column pivoting, and the null space.

A[0] fixes the order of the columns and the rank r. Q is then the ordinary QR factor of the first r
columns, followed by coordinate vectors that are far from their span. Both choices stay the same
when A moves a little, so the results are smooth functions of A among the matrices of rank r.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import deferral
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..qr.api import qr
from . import kernels


class Pivoting(Decision):
    """Gram-Schmidt on A[0]: the order of the columns, which count, and the rows that fill in."""

    schema = "pivoting(Tensor A, Tensor rtol, float atol, float share) -> (Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 1)
    compute = staticmethod(kernels.pivoting)
    fake = staticmethod(kernels.pivoting_results)


class LeadingColumns(Decision):
    """The indices of as many columns as any item keeps. Their number depends on values."""

    schema = "leading_columns(Tensor kept) -> Tensor"

    @staticmethod
    def compute(kept: Tensor) -> Tensor:
        count = deferral.read(kept.sum(-1).max()) if kept.numel() else 0
        return torch.arange(count, device=kept.device).repeat(*kept.shape[:-1], 1)

    @staticmethod
    def fake(kept: Tensor) -> Tensor:
        if kept.is_meta:
            raise ValueError("null_space: its shape depends on values, which meta tensors lack.")
        count = torch.library.get_ctx().new_dynamic_size()
        return kept.new_empty((*kept.shape[:-1], count), dtype=torch.int64)


_pivoting, leading_columns = register(Pivoting), register(LeadingColumns)


def columns_at(X: Tensor, indices: Tensor) -> Tensor:
    return X.gather(-1, indices.expand(*X.shape[:-1], -1))


def column_space(
    A: Tensor, rtol: Tensor, atol: float, share: float, positive: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Q, the reordered A, its order, and the mask of the first r columns of Q."""
    order, kept, fillers = _pivoting(A[:1].detach(), rtol, atol, share)
    A = columns_at(A, order)
    rows = torch.arange(A.shape[-2], device=A.device).unsqueeze(-1)
    X = _series.spoiled(A[..., : kept.shape[-1]] * kept, A)
    X = torch.cat([X[:1] + ((rows == fillers) & ~kept), X[1:]])
    return qr(X, positive=positive).Q, A, order, kept
