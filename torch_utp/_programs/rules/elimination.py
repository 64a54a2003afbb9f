"""torch's LU factorization and the solvers that take factors. Coefficient 0 chooses the pivots."""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..._engine.levels import anywhere
from ..._engine.rules.constant import at_base_point
from ..._engine.table import rule_for
from ..._engine.value import Taylor, base_point


def _lift(L0: Tensor, U0: Tensor, A: Tensor) -> tuple[Taylor, Taylor]:
    """The factors of the square A. L0⁻¹ (L_d U0 + L0 U_d) U0⁻¹ has one term in each triangle."""
    L, U = [L0], [U0]
    for d in range(1, len(A)):
        rest = A[d] - sum(L[j] @ U[d - j] for j in range(1, d))
        rest = solve_triangular(L0, rest, upper=False, unitriangular=True)
        rest = solve_triangular(U0, rest, upper=True, left=False)
        L.append(L0 @ rest.tril(-1))
        U.append(rest.triu() @ U0)
    return Taylor(torch.stack(L)), Taylor(torch.stack(U))


@rule_for("linalg_lu_factor_ex")
def _lu_factor(A: Taylor, **options: bool) -> tuple[Tensor, Tensor, Tensor]:
    packed, pivots, info = torch.linalg.lu_factor_ex(base_point(A), **options)
    shared = A._level.shared(pivots), A._level.shared(info)
    if len(A.coefficients) == 1 or A.numel() == 0:
        return Taylor(packed.expand(A.coefficients.shape)), *shared
    if anywhere(packed.diagonal(0, -2, -1) == 0):
        raise torch.linalg.LinAlgError(
            "The LU factors have no Taylor series here, because a pivot is zero at t = 0. For a "
            "singular matrix use torch.linalg.det, or torch_utp.linalg.qr_pivoted."
        )
    P, L0, U0 = torch.lu_unpack(packed, pivots)
    K, B = min(A.shape[-2:]), _permuted(P.mT, A)
    L, U = _lift(L0[..., :K, :], U0[..., :K], B[..., :K, :K].coefficients)  # type: ignore[attr-defined]
    result = L.tril(-1) + U.triu()
    if A.shape[-2] > K:
        result = torch.cat([result, solve_triangular(U, B[..., K:, :], upper=True, left=False)], -2)
    elif A.shape[-1] > K:
        rest = solve_triangular(L, B[..., K:], upper=False, unitriangular=True)
        result = torch.cat([result, rest], -1)
    return result, *shared


def _permuted(P: Tensor, B: Tensor) -> Tensor:
    """P B for a permutation matrix, without arithmetic."""
    if P.numel() == 0:
        return P @ B
    rows, B = torch.broadcast_tensors(P.detach().real.argmax(-1, True), B)
    return B.gather(-2, rows)


@rule_for("lu_unpack")
def _lu_unpack(packed: Taylor, pivots: Tensor, data: bool = True, *rest: bool) -> Any:
    P, L, U = at_base_point(torch.lu_unpack, packed, pivots, data, *rest)
    if not data:
        return P, L, U
    M, K = L.shape[-2:]
    eye = torch.eye(M, K, dtype=L.dtype, device=L.device)
    return P, packed[..., :K].tril(-1) + eye, packed[..., :K, :].triu()


@rule_for("linalg_lu")
def _lu(A: Taylor, *, pivot: bool = True) -> Any:
    return torch.lu_unpack(*_lu_factor(A, pivot=pivot)[:2], True, pivot)


@rule_for("linalg_lu_solve")
def _lu_solve(
    packed: Tensor, pivots: Tensor, B: Tensor, *, left: bool = True, adjoint: bool = False
) -> Tensor:
    if not left:
        return _lu_solve(packed, pivots, B.mH, adjoint=not adjoint).mH
    P = torch.lu_unpack(packed.detach(), pivots, False)[0]
    if adjoint:
        half = solve_triangular(packed.mH, B, upper=False)
        return _permuted(P, solve_triangular(packed.mH, half, upper=True, unitriangular=True))
    half = solve_triangular(packed, _permuted(P.mT, B), upper=False, unitriangular=True)
    return solve_triangular(packed, half, upper=True)


@rule_for("triangular_solve")
def _triangular_solve(
    B: Tensor, A: Tensor, upper: bool = True, transpose: bool = False, unitriangular: bool = False
) -> tuple[Tensor, Tensor]:
    X = solve_triangular(
        A.mT if transpose else A, B, upper=upper != transpose, unitriangular=unitriangular
    )
    return X, A.expand(*X.shape[:-2], -1, -1).clone()
