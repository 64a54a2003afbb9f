"""The private operators into which torch takes `torch.linalg` apart for a function's own autograd.

Their further results are for the backward formulas, which need them as series too.
"""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._engine.rules.constant import at_base_point
from ..._engine.table import count_coefficients, rule_for
from ..._engine.value import Taylor, series, varies

_linalg = torch.linalg


def _factors(A: Tensor) -> tuple[Tensor, Tensor]:
    """A singular matrix has a determinant, but the series of its factors is NaN."""
    if varies(A):
        with suppress(_linalg.LinAlgError):
            return _linalg.lu_factor_ex(A)[:2]
        packed, pivots, _ = at_base_point(_linalg.lu_factor_ex, A)
        X = series(packed, count_coefficients(A))
        return Taylor(torch.cat([X[:1], X[1:] * torch.nan])), pivots
    return _linalg.lu_factor_ex(A)[:2]


@rule_for("_linalg_det")
def _det(A: Taylor) -> tuple[Tensor, ...]:
    return _linalg.det(A), *_factors(A)


@rule_for("_linalg_slogdet")
def _slogdet(A: Taylor) -> tuple[Tensor, ...]:
    return *_linalg.slogdet(A), *_factors(A)


@rule_for("_linalg_solve_ex")
def _solve_ex(A: Tensor, B: Tensor, **options: Any) -> tuple[Tensor, ...]:
    X, info = _linalg.solve_ex(A, B, **options)
    return X, *_factors(A), info


@rule_for("_linalg_eigh")
def _eigh(A: Taylor, UPLO: str = "L", vectors: bool = True) -> tuple[Tensor, Tensor]:
    return _linalg.eigh(A, UPLO) if vectors else (_linalg.eigvalsh(A, UPLO), A.new_empty(0))


@rule_for("_linalg_svd")
def _svd(A: Taylor, full_matrices: bool = False, vectors: bool = True, **options: Any) -> Any:
    if vectors:
        return _linalg.svd(A, full_matrices, **options)
    return A.new_empty(0), _linalg.svdvals(A, **options), A.new_empty(0)
