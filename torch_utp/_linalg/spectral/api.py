"""Any function of the eigenvalues or singular values, and the nearest matrices of a kind."""

from collections.abc import Callable

from torch import Tensor

from ..._runtime import checks
from ..._runtime.passes import waiting_once
from ..._series.arithmetic import constant
from . import nearest
from .application import applied

Entrywise = Callable[[Tensor], Tensor]


def funm(A: Tensor, f: Entrywise) -> Tensor:
    """The function ``V f(w) Vᴴ`` of the symmetric (Hermitian) part of A(t).

    Its derivatives are exact at repeated eigenvalues. One that meets a kink of f warns.

    Args:
        A: coefficients of shape ``(D, *batch, N, N)``.
        f: an entrywise function or module, real or complex valued. It is called once, on the
            eigenvalues ``(*batch, N)``, and the tensors that it holds get gradients.
    """
    return applied("funm", checks.square("funm", "A", A), f)


def svd_funm(A: Tensor, f: Entrywise) -> Tensor:
    """The function ``U f(S) Vh`` of the singular values of A(t), with f as in `funm`.

    Its derivatives are exact at repeated singular values, and at vanishing ones if f is odd there.

    Args:
        A: coefficients of shape ``(D, *batch, M, N)``.
        f: is called once, on the singular values ``(*batch, min(M, N))``.
    """
    A = checks.series("svd_funm", "A", A)
    return _on_tall(lambda tall: applied("svd_funm", tall, f), A)


def low_rank(A: Tensor, k: int) -> Tensor:
    """The best approximation of A(t) by a matrix of rank k, in the Frobenius and spectral norms.

    Singular values may repeat or vanish on either side of the cut. If it divides a tie, the result
    is one of the best, and a derivative raises a `TieWarning`.
    """
    A, k = checks.series("low_rank", "A", A), checks.count("low_rank", "k", k, 0)
    if k == 0 or k >= min(A.shape[-2:]):
        return A * min(k, 1)
    return _on_tall(lambda tall: nearest.truncated(tall, k), A)


@waiting_once
def nearest_rotation(A: Tensor) -> Tensor:
    """The orthogonal matrix of determinant 1 that is nearest to the real square matrix A(t).

    Singular values may repeat, and one may vanish. If several rotations are equally near, the
    result is one of them, and a derivative raises a `TieWarning`.
    """
    A = checks.square("nearest_rotation", "A", A)
    if A.is_complex():
        raise TypeError(
            f"nearest_rotation: A must be real, got {A.dtype}. For the nearest unitary matrix use "
            "polar(A).U."
        )
    return (
        nearest.rotation(A)
        if A.shape[-1] > 1
        else constant(A.new_ones(A.shape[1:]), len(A)) + 0 * A
    )


def _on_tall(function: Entrywise, A: Tensor) -> Tensor:
    return function(A.mT).mT.contiguous() if A.shape[-2] < A.shape[-1] else function(A)
