"""Products of Householder reflectors, in the compact form I − V T Vᴴ."""

import torch
from torch import Tensor

from ..._engine.table import rule_for


def _compact(A: Tensor, tau: Tensor) -> tuple[Tensor, Tensor]:
    """V and T Vᴴ, where (I + diag(τ) triu(VᴴV, 1)) T = diag(τ). That holds for τ = 0 too."""
    K = tau.shape[-1]
    V = A[..., :K].tril(-1) + torch.eye(A.shape[-2], K, dtype=A.dtype, device=A.device)
    scaled = tau.unsqueeze(-1) * V.mH
    return V, torch.linalg.solve_triangular(scaled @ V, scaled, upper=True, unitriangular=True)


@rule_for("linalg_householder_product")
def _householder_product(A: Tensor, tau: Tensor) -> Tensor:
    if (
        A.ndim < 2
        or tau.shape[:-1] != A.shape[:-2]
        or not A.shape[-2] >= A.shape[-1] >= tau.size(-1)
    ):
        raise RuntimeError(
            "householder_product needs shapes (*, m, n) and (*, k) with m >= n >= k, not "
            f"{tuple(A.shape)} and {tuple(tau.shape)}."
        )
    V, W = _compact(A, tau)
    return torch.eye(*A.shape[-2:], dtype=A.dtype, device=A.device) - V @ W[..., : A.shape[-1]]


@rule_for("ormqr")
def _ormqr(A: Tensor, tau: Tensor, B: Tensor, left: bool = True, transpose: bool = False) -> Tensor:
    V, W = _compact(A, tau)
    if transpose:
        V, W = W.mH, V.mH
    return B - (V @ (W @ B) if left else B @ V @ W)
