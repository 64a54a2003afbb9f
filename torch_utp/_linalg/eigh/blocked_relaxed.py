"""Hensel lifting that block-diagonalizes a series, as derived in csrc/core/eigh/relaxed.h."""

import torch
from torch import Tensor

from ..._series.products import hermitian_product


def lift(
    B: Tensor, w0: Tensor, V0: Tensor, tied: Tensor | None, U: Tensor
) -> tuple[Tensor, Tensor | None]:
    """Find the orthogonal U = I + O(t) with (V0 U)ᴴ B (V0 U) block diagonal.

    ``tied`` marks the blocks, and is None if all have size 1. Returns the diagonal, and the rest of
    the blocks if there are ties. U may have more coefficients than B. B and U[0] are overwritten.
    """
    D, E = len(U), len(B)
    w = w0.new_empty((E, *w0.shape))
    L = None if tied is None else torch.zeros_like(U[:E])
    w[0] = w0
    if D == 1:
        return w, L
    gaps = w0.unsqueeze(-2) - w0.unsqueeze(-1)
    for d in range(1, D):
        if d >= E:
            U[d] = _hermitian_part(U, d)
            continue
        K = hermitian_product(B[d], V0.mH, torch.bmm(B[d], V0, out=U[0]))
        # Later coefficients need B[d] as it is.
        scratch = K if d == E - 1 else U[0]
        for k in range(1, d):
            K = torch.addcmul(K, U[d - k], w[k].unsqueeze(-2), value=-1, out=scratch)
            K.baddbmm_(B[k], U[d - k])
            if L is not None:
                K.baddbmm_(U[d - k], L[k], alpha=-1)
        w[d] = K.diagonal(0, -2, -1).real
        torch.div(K, gaps, out=U[d])
        if tied is None or L is None:
            diagonal = U[d].diagonal(0, -2, -1).zero_()
            for k in range(1, d // 2 + 1):
                overlap = torch.linalg.vecdot(U[k], U[d - k], dim=-2).real
                diagonal.sub_(overlap, alpha=0.5 if 2 * k == d else 1)
        else:
            S = _hermitian_part(U, d)
            torch.where(tied, S, U[d], out=U[d])
            upper = (K - gaps * S).masked_fill_(~tied, 0).triu_(1)
            torch.add(upper, upper.mH, out=L[d])
    return w, L


def _hermitian_part(U: Tensor, d: int) -> Tensor:
    """The Hermitian part of U[d], which orthogonality fixes."""
    S = torch.zeros_like(U[d])
    for k in range(1, d // 2 + 1):
        S.baddbmm_(U[k].mH, U[d - k], alpha=-0.25 if 2 * k == d else -0.5)
    return S + S.mH
