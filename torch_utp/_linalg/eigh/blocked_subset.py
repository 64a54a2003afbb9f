"""Hensel lifting of a few eigenpairs, none of which is tied, given all those of coefficient 0.

With K = Σ A_k V_(d−k) − Σ V_(d−k) diag(w_k), over 0 < k ≤ d and 0 < k < d, coefficient d of
A V = V diag(w) reads (w0_j − A0) V_d = K − V0 diag(w_d) in column j. In the eigenbasis of A0, row j
gives w_d and the others give V_d. The length of the column fixes the rest. Each product has only as
many columns as there are pairs.
"""

import torch
from torch import Tensor

from ..._runtime.asymmetry import symmetrize
from ..._runtime.thresholds import thresholds
from ..._series.extremes import check_overflow, largest, spoil
from ..._series.symmetry import hermitian
from .signs import leading_entries


def lift(
    A: Tensor, spectrum: Tensor, basis: Tensor, chosen: slice, uplo: str | None
) -> tuple[Tensor, Tensor, Tensor]:
    """w and V for the ``chosen`` columns of ``basis``, and the items that are not symmetric."""
    V0, w0 = basis[..., chosen], spectrum[..., chosen]
    w, V = w0.new_empty(len(A), *w0.shape), V0.new_empty(len(A), *V0.shape)
    w[0], V[0] = w0, V0
    H = (w0.unsqueeze(-2) - spectrum.unsqueeze(-1)).reciprocal_()
    H[:, chosen].diagonal(0, -2, -1).zero_()
    # A pass over A takes longer than a product with it. So A is not symmetrized, but multiplied
    # from both sides, and it is searched for asymmetry or NaN only if the products show some.
    A = A if uplo is None else hermitian(A, uplo)
    leading, suspect = leading_entries(V0), torch.zeros_like(w0[:, 0], dtype=torch.bool)
    limit = thresholds(w.dtype).asymmetry * largest(spectrum, -1)
    for d in range(1, len(A)):
        K = -2 * (V[1:d].flip(0) * w[1:d].unsqueeze(-2)).sum(0)
        for k in range(1, d + 1):
            right, left = A[k] @ V[d - k], (V[d - k].mH @ A[k]).mH
            K.add_(right).add_(left)
        suspect |= ~(largest(right - left) <= limit)
        Y = basis.mH @ K.mul_(0.5)
        diagonal = Y[:, chosen].diagonal(0, -2, -1)
        w[d] = diagonal.real
        Y.mul_(H)
        diagonal.copy_(torch.linalg.vecdot(V[1:d], V[1:d].flip(0), dim=-2).sum(0).real * -0.5)
        V[d] = basis @ Y
        if V.is_complex():  # the leading entry stays real
            turn = (V[d].imag * leading).sum(-2, True) / (V0.real * leading).sum(-2, True)
            V[d].sub_(1j * turn * V0).imag.masked_fill_(leading, 0)
    check_overflow(w.unsqueeze(-2))
    check_overflow(V)
    if not suspect.any():
        return w, V, suspect
    sizes, unsymmetric = symmetrize(A, torch.empty_like(A), torch.empty_like(A[0]), None)
    spoil(~sizes.isfinite().all(0), w, V)
    return w, V, unsymmetric
