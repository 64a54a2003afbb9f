"""Solving A X = B coefficient by coefficient. rules.py derives the recurrence."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.codes import Form
from ..._runtime.report import refuse
from ..._series.arithmetic import identity_like, spoiled
from ..matmul.kernels import mm
from .factors import ZERO_ON_DIAGONAL, factor


def triangle(A: Tensor, form: int) -> Tensor:
    """A with zeros where a system of that form does not read it."""
    offset = int(bool(form & Form.UNIT_DIAGONAL))
    return A.triu(offset) if form & Form.UPPER else A.tril(-offset) if form & Form.LOWER else A


def system(A: Tensor, B: Tensor, form: int) -> Tensor:
    if not form & Form.TRIANGULAR:
        factors = factor(A, "solve" if form & Form.JUDGED else None)
        return substitute(A, B, lambda F: torch.linalg.lu_solve(*factors, F))
    if form & Form.UNIT_DIAGONAL:
        A = triangle(A, form) + identity_like(A)
    elif len(A) > 1:
        A = triangle(A, form)
    T = flat(A[:1])[0]
    if not T.sum().isfinite():
        T = spoiled(T[None], triangle(T, form & Form.TRIANGULAR)[None])[0]
    refuse("solve_triangular", (T.diagonal(0, -2, -1) == 0).any(-1), A, ZERO_ON_DIAGONAL)
    upper = bool(form & Form.UPPER)
    return substitute(A, B, lambda F: torch.linalg.solve_triangular(T, F, upper=upper))


def substitute(A: Tensor, B: Tensor, divide: Callable[[Tensor], Tensor]) -> Tensor:
    """A⁻¹ B, where ``divide`` applies A[0]⁻¹ to matrices with one batch axis."""
    if B.numel() == 0:
        return B.new_empty(B.shape)
    shape, B = B.shape, flat(B)
    D, items, N, K = B.shape
    if D == 1:
        return divide(B[0]).contiguous().view(shape)
    # With A[D−1] ... A[1] side by side and X[0] ... X[D−1] stacked, each sum is one product.
    row = torch.cat(flat(A).unbind()[:0:-1], -1)
    X = B.new_empty((items, D, N, K))
    X[:, 0] = divide(B[0])
    for d in range(1, D):
        X[:, d] = divide(B[d] - mm(row[..., -d * N :], X[:, :d].flatten(1, 2)))
    return X.transpose(0, 1).contiguous().view(shape)


def invert(A: Tensor, LU: Tensor, pivots: Tensor) -> Tensor:
    """A⁻¹, given the factors of A[0]."""
    identity = identity_like(A)
    X0 = torch.linalg.lu_solve(LU, pivots, flat(identity[:1])[0])
    if len(A) == 1:
        return X0.contiguous().view(A.shape)
    return substitute(A, identity, lambda F: mm(X0, F))
