"""QR with column pivoting, and the null space.

A[0] fixes the order of the columns and the rank r. Q is then the ordinary QR factor of the first r
columns, followed by coordinate vectors that are far from their span. Both choices stay the same
when A moves a little, so the results are smooth functions of A among the matrices of rank r.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import deferral
from ..._runtime.batches import flat
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._series.extremes import largest, power_of_two
from ..matmul.kernels import mm
from ..qr.api import qr

# A free choice takes the first candidate that is this good, relative to the best. The share is no
# simple fraction, so that rounding does not decide among the equal sizes of a simple matrix.
GOOD_ENOUGH = 0.61


def _first(sizes: Tensor, share: float) -> Tensor:
    return (sizes >= share * sizes.amax(-1, keepdim=True)).to(torch.uint8).argmax(-1)


class Pivoting(Decision):
    """Gram-Schmidt on A[0]: the order of the columns, which count, and the rows that fill in."""

    schema = "pivoting(Tensor A, Tensor rtol, float atol, float share) -> (Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 1)

    @staticmethod
    def compute(A: Tensor, rtol: Tensor, atol: float, share: float) -> tuple[Tensor, ...]:
        results = Pivoting.fake(A)
        order, kept, fillers = (flat(X)[0, :, 0] for X in results)
        W = flat(A)[0]
        items, M, N = W.shape
        item, places = torch.arange(items, device=A.device), torch.arange(N, device=A.device)
        order.copy_(places)
        if A.numel() == 0:
            return results
        bad = ~largest(W).isfinite()
        W = torch.where(bad[:, None, None], torch.eye(M, N, dtype=A.dtype, device=A.device), W)
        Q, rows = W.new_zeros((items, M, min(M, N))), torch.arange(M, device=A.device)
        taken, alive = torch.zeros_like(order, dtype=torch.bool), torch.ones_like(bad)
        room, turns = W.real.new_ones(items, M), order + N
        for k in range(min(M, N)):
            scale = power_of_two(largest(W)).unsqueeze(-1)
            sizes = (W / scale.unsqueeze(-1)).abs().square().sum(-2).sqrt() * scale
            if k == 0:
                threshold = (sizes.amax(-1) * rtol.reshape(-1)).clamp(min=atol)
            alive &= bad | (sizes.masked_fill_(taken, -1).amax(-1) > threshold)
            column = _first(torch.where(alive[:, None], sizes, ~taken), share)
            kept[:, k], fillers[:, k] = alive, _first(room, GOOD_ENOUGH)
            taken.scatter_(1, column[:, None], True)
            turns.scatter_(1, column[:, None], k)
            q = W[item, :, column] / sizes[item, column, None]
            q = torch.where(alive[:, None], q, rows == fillers[:, k, None]).unsqueeze(-1)
            q = q - mm(Q[..., :k], mm(Q[..., :k].mH, q))
            q = q / torch.linalg.vector_norm(q, dim=-2, keepdim=True)
            Q[..., k], room = q[..., 0], room - q[..., 0].abs().square()
            W.addcmul_(q, mm(q.mH, W), value=-1).scatter_(2, column.view(-1, 1, 1).expand_as(q), 0)
        order.copy_(turns.argsort(-1))
        return results

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, ...]:
        *outer, M, N = A.shape
        K = torch.sym_min(M, N)
        kinds = (N, torch.int64), (K, torch.bool), (K, torch.int64)
        return tuple(A.new_empty((*outer, 1, size), dtype=dtype) for size, dtype in kinds)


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
