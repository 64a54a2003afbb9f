"""Hensel lifting for the Cholesky factor. rules.py derives the recurrence."""

import torch
from torch import Tensor

from ..._runtime.asymmetry import symmetrize
from ..._runtime.batches import flat
from ..._runtime.codes import Status
from ..._series.arithmetic import identity_like
from ..._series.extremes import spoil
from ..._series.symmetry import fold
from ..lu.factors import singular
from ..matmul.kernels import mm


def phi(X: Tensor) -> Tensor:
    return 0.5 * fold(X, "L")


def cholesky(A: Tensor, result: Tensor) -> Tensor:
    """Fill the result, and return the ``info``."""
    S, L = flat(A), flat(result)
    # The usual input is exactly symmetric, and needs no copy.
    if len(A) == 1 and A.is_cpu and torch.equal(S, S.mH) and S.sum().isfinite():
        bad = unsymmetric = S.new_zeros(S.shape[1], dtype=torch.bool)
    else:
        sizes, unsymmetric = symmetrize(flat(A), S := S.new_empty(S.shape), L[0], None)
        bad = ~sizes.isfinite().all(0)
    # LAPACK works by columns, so the transposes spare it two slow copies.
    failed = S.new_empty(S.shape[1], dtype=torch.int32)
    torch.linalg.cholesky_ex(S[0].mT, upper=True, out=(L[0].mT, failed))
    pivots, diagonal = L[0].diagonal(0, -2, -1).real.square(), S[0].diagonal(0, -2, -1).real
    # Without pivoting, a pivot that is pure noise can keep more than half of its digits.
    failed = ((failed != 0) | singular(S[0], pivots, diagonal, 0.25)) & ~bad
    if len(A) > 1:
        _lift(S, L)
    spoil(bad, L)
    return (failed * Status.RANK_DEFICIENT + unsymmetric * Status.UNSYMMETRIC).view(A.shape[1:-2])


def _lift(S: Tensor, L: Tensor) -> None:
    inverse = torch.linalg.solve_triangular(L[0], identity_like(L[:1])[0], upper=False)
    for d in range(1, len(S)):
        F = S[d]
        for k in range(1, d // 2 + 1):
            # Φ takes the Hermitian part, in which the terms k and d − k are equal.
            F.sub_(mm(L[k], L[d - k].mH), alpha=1 if 2 * k == d else 2)
        L[d] = mm(L[0], phi(mm(mm(inverse, F), inverse.mH)))
