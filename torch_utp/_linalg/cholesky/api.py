"""The Cholesky factor of a matrix polynomial."""

from torch import Tensor

from ..._runtime import checks
from .rules import factor


def cholesky(A: Tensor, *, upper: bool = False) -> Tensor:
    """The coefficients of the lower triangular L(t) in ``A(t) = L(t) L(t)ᴴ``, or ``L(t)ᴴ``.

    The symmetric part of A is read.

    Raises:
        torch.linalg.LinAlgError: some ``A[0]`` is not positive definite to working precision.
    """
    L = factor(checks.symmetric("cholesky", "A", A), "cholesky", "A")
    return L.mH.resolve_conj() if upper else L
