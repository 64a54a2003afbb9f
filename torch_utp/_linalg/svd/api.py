"""The singular value decomposition, in every shape."""

import torch
from torch import Tensor

from ..._runtime import checks
from ...return_types import SVD
from ..eigh import ties
from ..eigh.signs import pinned
from ..qr.complement import complement
from . import rules


def svd(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, rtol: float | None = None
) -> SVD:
    """The coefficients of U(t), S(t) and Vh(t) in ``A(t) = U(t) diag(S(t)) Vh(t)``.

    For small t > 0 the singular values descend and are not negative, so ties are ordered by their
    later coefficients. The columns of V, or of U if A is wide, have the signs of `eigh`.

    Args:
        A: coefficients of shape ``(D, *batch, M, N)``.
        full_matrices: complete U or Vh to a square matrix, as complete `qr` does.
        driver: must be None.
        rtol: singular values at most this far apart, relative to the largest, are tied. By default
            those are tied that only rounding errors part.
    """
    tall, rtol = arguments("svd", A, driver, rtol)
    U, S, V, _ = rules.svd(tall, rtol)
    U, Vh = _shaped(A, U, V, full_matrices)
    return SVD(U, S, Vh)


def completed(A: Tensor, U: Tensor, V: Tensor, full_matrices: bool) -> tuple[Tensor, Tensor]:
    """U and Vh as `svd` returns them, from thin factors of A, or of Aᴴ, with any phases."""
    U, V = pinned(U, V) if V.is_complex() else (U, V)
    return _shaped(A, U, V, full_matrices)


def _shaped(A: Tensor, U: Tensor, V: Tensor, full_matrices: bool) -> tuple[Tensor, Tensor]:
    if full_matrices and U.shape[-2] > U.shape[-1]:
        U = torch.cat([U, complement(U)], -1)
    U, V = (V, U) if A.shape[-2] < A.shape[-1] else (U, V)
    return U, V.mH.resolve_conj()


def svdvals(A: Tensor, *, driver: str | None = None, rtol: float | None = None) -> Tensor:
    """The singular values of `svd`, of shape ``(D, *batch, min(M, N))``."""
    return rules.svdvals(*arguments("svdvals", A, driver, rtol))


def arguments(
    function: str, A: Tensor, driver: str | None, rtol: float | None
) -> tuple[Tensor, float]:
    A = checks.series(function, "A", A)
    if driver is not None:
        raise ValueError(f"{function}: the driver cannot be chosen, got {driver!r}. Leave it out.")
    rtol = ties.tolerance(function, rtol)
    if rtol >= 0.5:
        raise ValueError(f"{function}: rtol must be below 0.5, got {rtol}. Leave it out.")
    return A.mH if A.shape[-2] < A.shape[-1] else A, rtol
