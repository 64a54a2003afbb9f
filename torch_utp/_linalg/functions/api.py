"""Matrix functions of polynomials that are smooth through repeated eigenvalues."""

import math
import numbers

import torch
from torch import Tensor

from ..._runtime import checks
from ..._runtime.asymmetry import symmetric_part
from ..._series.arithmetic import constant
from ..._series.symmetry import hermitian
from ...return_types import Polar
from ..matmul.rules import product
from .exponential import matrix_exponential
from .logarithm import log_or_power
from .multiseries import power
from .polar_factors import polar_factors
from .projector import projector
from .root import inverse, root
from .singular import singular_triples
from .spectrum import DEFINITE, INVERTIBLE, SEPARATED, spectrum


def sqrtm(A: Tensor) -> Tensor:
    """The positive definite S(t) with ``S(t) S(t) = A(t)``.

    Args:
        A: coefficients of shape ``(D, *batch, N, N)``. The symmetric (Hermitian) part is read.

    Raises:
        torch.linalg.LinAlgError: some ``A[0]`` is not positive definite to working precision.
    """
    return _root("sqrtm", checks.symmetric("sqrtm", "A", A), inverted=False)


def invsqrtm(A: Tensor) -> Tensor:
    """The inverse of `sqrtm`, with the same requirements."""
    return _root("invsqrtm", checks.symmetric("invsqrtm", "A", A), inverted=True)


def logm(A: Tensor) -> Tensor:
    """The Hermitian L(t) with ``expm(L(t)) = A(t)``. The requirements are those of `sqrtm`."""
    A = checks.symmetric("logm", "A", A)
    return log_or_power(A, None, *spectrum("logm", A, DEFINITE), None)


def powm(A: Tensor, p: float) -> Tensor:
    """The power ``A(t) ** p`` of the symmetric (Hermitian) part of A, for a real number p.

    Raises:
        torch.linalg.LinAlgError: p is no integer and some ``A[0]`` is not positive definite, or p
            is a negative integer and some ``A[0]`` is singular, or a fractional power overflows.
    """
    A, p = checks.symmetric("powm", "A", A), _exponent(p)
    if p in (0.5, -0.5):
        return _root("powm", A, inverted=p < 0)
    whole = math.floor(p)
    if p != whole:
        return log_or_power(A, None, *spectrum("powm", A, DEFINITE), p)
    if whole == 0:
        return _identity(A)
    base = symmetric_part(A, "powm") if p > 0 else inverse(A, *spectrum("powm", A, INVERTIBLE))
    return hermitian(power(base, abs(whole), product))


def expm(A: Tensor) -> Tensor:
    """The exponential of a square polynomial ``(D, *batch, N, N)``, which need not be symmetric.

    Raises:
        torch.linalg.LinAlgError: the exponential of some ``A[0]`` overflows, or its norm is so
            large that no digit would be right.
    """
    return matrix_exponential(checks.square("expm", "A", A), None)


def polar(A: Tensor) -> Polar:
    """The factors of ``A(t) = U(t) P(t)``, for A of shape ``(D, *batch, M, N)``.

    U has the shape of A, with orthonormal columns, or orthonormal rows if A is wide. P is the N×N
    Hermitian square root of ``Aᴴ A``.

    Raises:
        torch.linalg.LinAlgError: the rank of some ``A[0]`` is below min(M, N).
    """
    A = checks.series("polar", "A", A)
    wide = A.shape[-2] < A.shape[-1]
    tall = A.mH if wide else A
    U, P = polar_factors(tall, *singular_triples(tall.detach(), "polar"))
    if wide:
        return Polar(U.mH.resolve_conj().contiguous(), hermitian(product(U, A)))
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


def _root(function: str, A: Tensor, inverted: bool) -> Tensor:
    w, V = spectrum(function, A, DEFINITE)
    s = w.sqrt()
    S = root(A, s, V)
    return inverse(S, s, V) if inverted else S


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
