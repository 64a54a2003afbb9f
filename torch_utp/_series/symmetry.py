"""Reading a Hermitian matrix out of a square one, and the adjoint of that map."""

import torch
from torch import Tensor


def _triangle(X: Tensor, uplo: str) -> Tensor:
    """The named triangle with its diagonal halved. The other triangle may hold anything."""
    index = torch.arange(X.shape[-1], device=X.device)
    offset = index - index[:, None] if uplo == "U" else index[:, None] - index
    return torch.where(offset > 0, X, torch.where(offset == 0, 0.5 * X, 0))


def hermitian(X: Tensor, uplo: str | None = None) -> Tensor:
    """The Hermitian part of X, or the Hermitian matrix that shares the triangle "L" or "U"."""
    half = 0.5 * X if uplo is None else _triangle(X, uplo)
    return half + half.mH


def fold(X: Tensor, uplo: str | None = None) -> Tensor:
    """The adjoint of `hermitian`: X + Xᴴ gathered in one triangle, or shared by both."""
    return hermitian(X) if uplo is None else _triangle(X + X.mH, uplo)
