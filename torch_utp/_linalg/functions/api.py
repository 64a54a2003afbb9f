"""Matrix functions of polynomials that are smooth through repeated eigenvalues."""

import math
import numbers

import torch
from torch import Tensor

from ..._runtime import checks
from ..._runtime.asymmetry import symmetric_part
from ..._runtime.passes import waiting_once
from ..._series import symmetry
from ..._series.arithmetic import constant
from ...return_types import Polar
from ..lu import rules as lu
from ..matmul.rules import product
from .exponential import matrix_exponential
from .fractional import fractional
from .multiseries import power
from .polar_factors import polar_factors
from .principal import principal
from .projector import projector
from .root import inverse
from .schur import schur
from .singular import singular_triples
from .spectrum import INVERTIBLE, SEPARATED, spectrum


def sqrtm(A: Tensor, *, hermitian: bool = True) -> Tensor:
    """The positive semidefinite S(t) with ``S(t) S(t) = A(t)``.

    Eigenvalues of ``A[0]`` that rounding explains count as zero, and derivatives are those at
    constant rank.

    Args:
        A: coefficients of shape ``(D, *batch, N, N)``. The symmetric (Hermitian) part is read.
        hermitian: if False, all of A is read, and S is the principal root, whose eigenvalues have
            positive real parts. A need not be diagonalizable, and S is real if A is.

    Raises:
        torch.linalg.LinAlgError: some ``A[0]`` has a negative eigenvalue, or the rank changes along
            the series. With ``hermitian=False``, some ``A[0]`` is singular or has an eigenvalue on
            the negative real axis.
    """
    return _fractional("sqrtm", A, 0.5, hermitian)


def invsqrtm(A: Tensor, *, hermitian: bool = True) -> Tensor:
    """The inverse of `sqrtm`. It also refuses a singular ``A[0]``."""
    return _fractional("invsqrtm", A, -0.5, hermitian)


def logm(A: Tensor, *, hermitian: bool = True) -> Tensor:
    """The principal L(t) with ``expm(L(t)) = A(t)``. The requirements are those of `invsqrtm`."""
    return _fractional("logm", A, None, hermitian)


def powm(A: Tensor, p: float, *, hermitian: bool = True) -> Tensor:
    """The power ``A(t) ** p``, for a real number p. A and ``hermitian`` are as in `sqrtm`.

    Raises:
        torch.linalg.LinAlgError: p is negative and some ``A[0]`` is singular, or p is no integer
            and `sqrtm` would raise, or a fractional power overflows.
    """
    p = _exponent(p)
    whole = math.floor(p)
    if p != whole:
        return _fractional("powm", A, p, hermitian)
    A = _matrix("powm", A, hermitian)
    if whole == 0:
        return _identity(A)
    if not hermitian:
        return power(A.clone() if p > 0 else lu.inverse(A, "powm"), abs(whole), product)
    base = symmetric_part(A, "powm") if p > 0 else inverse(A, *spectrum("powm", A, INVERTIBLE))
    return symmetry.hermitian(power(base, abs(whole), product))


def expm(A: Tensor) -> Tensor:
    """The exponential of a square polynomial ``(D, *batch, N, N)``, which need not be symmetric.

    Raises:
        torch.linalg.LinAlgError: the exponential of some ``A[0]`` overflows, or its norm is so
            large that no digit would be right.
    """
    return matrix_exponential(checks.square("expm", "A", A), None)


@waiting_once
def polar(A: Tensor) -> Polar:
    """The factors of ``A(t) = U(t) P(t)``, for A of shape ``(D, *batch, M, N)``.

    U has the shape of A, with orthonormal columns, or orthonormal rows if A is wide. P is the N×N
    Hermitian square root of ``Aᴴ A``. If A is rank-deficient, U is the partial isometry that is
    zero on its null space, and derivatives are those at constant rank.

    Raises:
        torch.linalg.LinAlgError: the rank of some item changes along the series.
    """
    A = checks.series("polar", "A", A)
    wide = A.shape[-2] < A.shape[-1]
    tall = A.mH if wide else A
    U, P = polar_factors(tall, *singular_triples(tall.detach(), "polar"))
    if wide:
        return Polar(U.mH.resolve_conj().contiguous(), symmetry.hermitian(product(U, A)))
    return Polar(U, P)


def spectral_projector(A: Tensor, start: int, stop: int) -> Tensor:
    """The orthogonal projector onto the eigenvectors ``start`` to ``stop - 1`` of A(t).

    Eigenvalues are numbered in ascending order at t = 0, and a negative index counts from the end.
    They may be repeated inside the range and outside it. The symmetric (Hermitian) part is read.

    Raises:
        torch.linalg.LinAlgError: in some ``A[0]`` an eigenvalue inside the range is tied with one
            outside, by the default rule of `eigh`.
    """
    function = "spectral_projector"
    A = checks.symmetric(function, "A", A)
    start, stop = _range(start, stop, A.shape[-1])
    if start == stop:
        return 0 * _identity(A)
    return projector(A, None, *spectrum(function, A, SEPARATED, start, stop), start, stop)


def _matrix(function: str, A: Tensor, hermitian: bool) -> Tensor:
    if not isinstance(hermitian, bool):
        raise TypeError(f"{function}: hermitian must be True or False, got {hermitian!r}.")
    return (checks.symmetric if hermitian else checks.square)(function, "A", A)


def _fractional(function: str, A: Tensor, p: float | None, hermitian: bool) -> Tensor:
    """The power p, which is no integer, or the logarithm for None."""
    given, A = A, _matrix(function, A, hermitian)
    if not hermitian:
        return _principal(A, p, function)
    return fractional(A, p, function, None if given.dtype == A.dtype else given.dtype)


@waiting_once
def _principal(A: Tensor, p: float | None, function: str) -> Tensor:
    return principal(A, None, *schur(A.detach(), function), p, function)


def _identity(A: Tensor) -> Tensor:
    """The constant series I as a function of A: its gradient is zero, and NaN passes through."""
    eye = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
    return constant(eye.expand_as(A[0]), A.shape[0]) + (0 * A).sum((-2, -1), keepdim=True)


def _exponent(p: float) -> float:
    if isinstance(p, bool) or not isinstance(p, numbers.Real):
        raise TypeError(
            f"powm: p must be a real Python number, got {type(p).__name__}. For a tensor of "
            "exponents, or one that needs a gradient, use expm(p * logm(A))."
        )
    if not -(2**63) < p < 2**63:
        raise ValueError(f"powm: p must be finite, and below 2**63 in size, got {p}.")
    return int(p) if isinstance(p, numbers.Integral) else float(p)


def _range(start: int, stop: int, N: int) -> tuple[int, int]:
    first = checks.count("spectral_projector", "start", start, -N)
    last = checks.count("spectral_projector", "stop", stop, -N)
    first, last = first + N if first < 0 else first, last + N if last < 0 else last
    if not first <= last <= N:
        raise ValueError(
            f"spectral_projector: start={start} and stop={stop} are no range of the {N} "
            f"eigenvalues. They must satisfy start <= stop <= {N}; the top k are ({N} - k, {N})."
        )
    return first, last
