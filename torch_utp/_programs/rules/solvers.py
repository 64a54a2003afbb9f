"""The rest of `torch.linalg` that this package implements, with torch's conventions."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._engine.rules.constant import at_base_point
from ..._engine.table import count_coefficients, rule_for
from ..._engine.value import Taylor, map_tensors, series
from ..._linalg.cholesky.api import cholesky
from ..._linalg.lu.api import det, inv, slogdet, solve, solve_triangular
from ..._linalg.rank.api import lstsq, pinv
from ..._series.symmetry import hermitian
from .own_linalg import as_result
from .triangles import as_torch_reads


def _pair(A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
    D = count_coefficients(A, B)
    return series(A, D), series(B, D)


def _with_info(result: Tensor, A: Tensor) -> tuple[Tensor, Tensor]:
    """The results of an `_ex` form. A failure has raised already."""
    return result, torch.zeros(A.shape[:-2], dtype=torch.int32, device=A.device)


@rule_for("linalg_solve")
def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    return Taylor(solve(*_pair(A, B), left=left))


@rule_for("linalg_solve_ex")
def _solve_ex(A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False) -> Any:
    return _with_info(_solve(A, B, left=left), A)


@rule_for("linalg_solve_triangular")
def _solve_triangular(A: Tensor, B: Tensor, **options: Any) -> Tensor:
    return Taylor(solve_triangular(*_pair(A, B), **options))


@rule_for("linalg_inv_ex")
def _inv_ex(A: Taylor, *, check_errors: bool = False) -> Any:
    return _with_info(Taylor(inv(A.coefficients)), A)


@rule_for("linalg_cholesky_ex")
def _cholesky_ex(A: Taylor, *, upper: bool = False, check_errors: bool = False) -> Any:
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        raise RuntimeError(f"linalg.cholesky needs square matrices, not shape {tuple(A.shape)}.")
    symmetric = hermitian(as_torch_reads(A), "U" if upper else "L")
    return _with_info(Taylor(cholesky(symmetric, upper=upper)), A)


@rule_for("cholesky_solve")
def _cholesky_solve(B: Tensor, factor: Tensor, upper: bool = False) -> Tensor:
    L = factor.mH if upper else factor
    half = torch.linalg.solve_triangular(L, B, upper=False)
    return torch.linalg.solve_triangular(L.mH, half, upper=True)


@rule_for("cholesky_inverse")
def _cholesky_inverse(L: Tensor, upper: bool = False) -> Tensor:
    return _cholesky_solve(torch.eye(L.shape[-1], dtype=L.dtype, device=L.device), L, upper)


@rule_for("linalg_det")
def _det(A: Taylor) -> Tensor:
    return Taylor(det(A.coefficients))


@rule_for("linalg_slogdet")
def _slogdet(A: Taylor) -> Any:
    return map_tensors(Taylor, tuple(slogdet(A.coefficients)))


@rule_for("linalg_lstsq")
def _lstsq(A: Tensor, B: Tensor, rcond: Any = None, *, driver: str | None = None) -> Any:
    return map_tensors(as_result, tuple(lstsq(*_pair(A, B), rcond, driver=driver)))


@rule_for("linalg_pinv")
def _pinv(A: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    D = count_coefficients(A, args, tuple(kwargs.values()))
    return Taylor(at_base_point(partial(pinv, series(A, D)), *args, **kwargs))
