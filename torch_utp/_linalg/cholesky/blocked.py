"""Hensel lifting for the Cholesky factor. rules.py derives the recurrence."""

import torch
from torch import Tensor

from ..._series.arithmetic import identity_like
from ..._series.symmetry import fold
from ..matmul.kernels import mm


def phi(X: Tensor) -> Tensor:
    return 0.5 * fold(X, "L")


def lift(S: Tensor, L: Tensor) -> None:
    inverse = torch.linalg.solve_triangular(L[0], identity_like(L[:1])[0], upper=False)
    for d in range(1, len(S)):
        F = S[d]
        for k in range(1, d // 2 + 1):
            # Φ takes the Hermitian part, in which the terms k and d − k are equal.
            F.sub_(mm(L[k], L[d - k].mH), alpha=1 if 2 * k == d else 2)
        L[d] = mm(L[0], phi(mm(mm(inverse, F), inverse.mH)))
