"""Gram-Schmidt with column pivoting in torch. csrc/core/rank/pivoting.h describes its choices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.thresholds import thresholds
from ..._series.extremes import largest, power_of_two
from ..matmul.kernels import mm


def _first(sizes: Tensor, share: float) -> Tensor:
    return (sizes >= share * sizes.amax(-1, keepdim=True)).to(torch.uint8).argmax(-1)


def pivoting(A: Tensor, rtol: Tensor, atol: float, share: float, results: Sequence[Tensor]) -> None:
    order, kept, fillers = (flat(X)[0, :, 0] for X in results)
    W = flat(A)[0]
    items, M, N = W.shape
    item, places = torch.arange(items, device=A.device), torch.arange(N, device=A.device)
    order.copy_(places)
    if A.numel() == 0:
        return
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
        kept[:, k], fillers[:, k] = alive, _first(room, thresholds(A.dtype).good_enough)
        taken.scatter_(1, column[:, None], True)
        turns.scatter_(1, column[:, None], k)
        q = W[item, :, column] / sizes[item, column, None]
        q = torch.where(alive[:, None], q, rows == fillers[:, k, None]).unsqueeze(-1)
        q = q - mm(Q[..., :k], mm(Q[..., :k].mH, q))
        q = q / torch.linalg.vector_norm(q, dim=-2, keepdim=True)
        Q[..., k], room = q[..., 0], room - q[..., 0].abs().square()
        W.addcmul_(q, mm(q.mH, W), value=-1).scatter_(2, column.view(-1, 1, 1).expand_as(q), 0)
    order.copy_(turns.argsort(-1))
