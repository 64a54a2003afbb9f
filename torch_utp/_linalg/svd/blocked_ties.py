"""Diagonalizing the blocks of tied or vanishing singular values.

The symmetric embedding of a block has the eigenvalues ±σ(t), and `block_eigh` splits and orders
them level by level. Its eigenvectors stack u on v, with two things left to do. Where σ(t) starts at
order s, the halves are orthonormal only up to order D − s. And where σ(t) is tied with −σ(t) to the
end, they are arbitrary. A QR decomposition of each half, with such columns replaced, mends both.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime.thresholds import thresholds
from ..._series.extremes import largest
from ..eigh.kernels import block_eigh
from ..matmul.rules import product
from ..qr.api import qr
from .frame import Frame


def _orthonormal(X: Tensor, null: Tensor) -> Tensor:
    X = X.masked_fill(null, 0)
    X[0] = torch.where(null, torch.linalg.qr(X[0]).Q, X[0])
    return qr(X, positive=True).Q


def _diagonalize(
    B: Tensor, sizes: Tensor, zero: Tensor, rtol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The SVD of blocks. A block may be all rounding, so gaps are measured against ``sizes``.

    ``zero`` marks the blocks that vanish at t = 0.
    """
    D, items, m, n = B.shape
    E = B.new_zeros((D, items, 1 + m + n, 1 + m + n))
    # An extra eigenvalue, the lowest and coupled to no other, carries the sizes into block_eigh.
    E[..., 0, 0], E[..., 1 : 1 + m, -n:], E[..., -n:, 1 : 1 + m] = -sizes, B, B.mH
    links = zero.new_ones(items, m + n)
    links[:, 0], links[:, n] = False, zero
    L, W, labels = block_eigh(E, D, rtol, links)
    null = labels[:, -n:].flip(-1) == labels[:, 1 : 1 + n]
    s = L.diagonal(0, -2, -1).real[..., -n:].flip(-1).masked_fill(null, 0)
    X, Y = W[..., 1:, -n:].flip(-1).split([m, n], -2)
    return _orthonormal(X, null.unsqueeze(-2)), s, _orthonormal(Y, null.unsqueeze(-2))


def split(
    A: Tensor,
    U: Tensor,
    L: Tensor,
    V: Tensor,
    s: Tensor,
    frame: Frame,
    pending: Tensor,
    columns: int,
    zero: Tensor,
    rtol: float,
) -> None:
    """Update the ``pending`` columns of U, s and V. Those beyond ``columns`` are padding.

    ``zero`` marks the items whose last block vanishes at t = 0.
    """
    sizes = largest(A)
    sizes[0] = thresholds(A.dtype).noise_share * frame.s[:, 0]
    heights, widths = frame.tied.sum(-1), frame.tied[..., :columns].sum(-1)
    starts = pending & (frame.labels.diff(dim=-1, prepend=frame.labels[:, :1] + 1) != 0)
    for m, n in torch.stack([heights[starts], widths[starts]], -1).unique(dim=0).tolist():
        item, start = (starts & (heights == m) & (widths == n)).nonzero(as_tuple=True)
        rows = start[:, None] + torch.arange(m, device=A.device)
        left, right = (slice(None), item[:, None], rows), (slice(None), item[:, None], rows[:, :n])
        U_block, V_block = U.mT[left], V.mT[right]
        growth = torch.maximum(largest(U_block), largest(V_block))
        growth[0] = 1
        formed, top = _series.multiply(sizes[:, item], growth), frame.s[item, 0]
        formed[0] = 2 * top.where(top > 0, 1)
        block = L[:, item[:, None, None], rows[:, :, None], rows[:, None, :n]]
        X, values, Y = _diagonalize(block, formed, zero[item] & (start + m == s.shape[-1]), rtol)
        U.mT[right], V.mT[right] = product(X.mT, U_block), product(Y.mT, V_block)
        s[1:][right] = values[1:]
