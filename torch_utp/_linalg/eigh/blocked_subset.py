"""Hensel lifting of a few eigenpairs, none of which is tied, given all those of coefficient 0.

With K = Σ A_k V_(d−k) − Σ V_(d−k) diag(w_k), over 0 < k ≤ d and 0 < k < d, coefficient d of
A V = V diag(w) reads (w0_j − A0) V_d = K − V0 diag(w_d) in column j. In the eigenbasis of A0, row j
gives w_d and the others give V_d. The length of the column fixes the rest. Each product has only a
few columns for each pair.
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
    (D, batch, N, _), V0, w0 = A.shape, basis[..., chosen], spectrum[..., chosen]
    count, is_complex = w0.shape[-1], A.is_complex()
    # The vectors are rows here, and those of successive coefficients form one matrix.
    w, rows = w0.new_empty(D, batch, count, 1), V0.new_empty(batch, D * count, N)
    sums, Y = torch.zeros_like(rows), V0.new_empty(batch, count, N)
    V, twice = (X.view(batch, D, count, N).transpose(0, 1) for X in (rows, sums))
    w[0], V[0] = w0.unsqueeze(-1), V0.mT
    H = (w[0] - spectrum.unsqueeze(-2)).reciprocal_()
    H[..., chosen].diagonal(0, -2, -1).zero_()
    diagonal, leading = Y[..., chosen].diagonal(0, -2, -1).unsqueeze(-1), leading_entries(V0).mT
    # A pass over A takes longer than a product with it. So A is not symmetrized, but multiplied
    # from both sides, and it is searched for asymmetry or NaN only if the products show some.
    A = A if uplo is None else hermitian(A, uplo)
    given, transposed, inverse, skews = A.unbind(), A.mT.unbind(), basis.mT, []
    for d in range(1, D):
        # Each A_k takes k coefficients in one pass, as soon as the first product is due.
        for k in (k for k in range(1, d + 1) if d % k == 0):
            length = min(k, D - d) * count
            X = rows.narrow(1, (d - k) * count, length)
            right, left = torch.bmm(X, transposed[k]), _times_conjugate(X, given[k])
            if k == d:
                skews.append(right - left)
            sums.narrow(1, d * count, length).add_(right).add_(left)
        known = V[1:d]
        reverse = known.flip(0)
        K = (reverse * w[1:d]).sum(0).sub_(twice[d], alpha=0.5).neg_()
        Y.copy_(_times_conjugate(K, basis))
        w[d] = diagonal.real
        Y.mul_(H)
        diagonal.copy_((known.conj() * reverse).real.sum((0, -1)).unsqueeze(-1)).mul_(-0.5)
        V[d] = torch.bmm(Y, inverse)
        if is_complex:  # the leading entry stays real
            turn = (V[d].imag * leading).sum(-1, True) / (V[0].real * leading).sum(-1, True)
            V[d].sub_(1j * turn * V[0]).imag.masked_fill_(leading, 0)
    w, V = w.squeeze(-1), V.mT.contiguous()
    check_overflow(w.unsqueeze(-2))
    check_overflow(V)
    skew = largest(torch.cat([X[:, :count] for X in skews], 1))
    suspect = ~(skew <= thresholds(w.dtype).asymmetry * largest(spectrum, -1))
    if not suspect.any():
        return w, V, suspect
    sizes, unsymmetric = symmetrize(A, torch.empty_like(A), torch.empty_like(A[0]), None)
    spoil(~sizes.isfinite().all(0), w, V)
    return w, V, unsymmetric


def _times_conjugate(X: Tensor, A: Tensor) -> Tensor:
    """X conj(A), without a copy of A."""
    return torch.bmm(X.conj(), A).conj() if A.is_complex() else torch.bmm(X, A)
