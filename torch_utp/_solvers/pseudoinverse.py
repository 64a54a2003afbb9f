"""The pseudoinverse and least squares, through a complete orthogonal decomposition.

Let A[0] = U Σ Vᴴ have rank r. While the rank stays r, the first r columns of A(t) V span the range
of A(t). Two QR decompositions, A V = Q R and Aᴴ Q = Z T, then give A = Q Tᴴ Zᴴ and A⁺ = Z T⁻ᴴ Qᴴ.

Ranks differ between items, and shapes cannot. So the columns beyond r are replaced by constant
singular vectors, which keeps both QR decompositions regular and leaves their first r columns alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks, _series, _symmetry
from .._autograd.matmul import product
from .._autograd.triangular import upper_inverse
from .._qr import qr, qr_ex
from .._thresholds import tie_rtol
from . import svd_operator
from .constant_rank import checked, tolerance
from .singular_values import svdvals
from .substitution import solve_upper
from .support import with_value
from .systems import by_columns, right_hand_side

Tolerance = float | Tensor | None


class Lstsq(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


def _factor(X: Tensor, kept: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """QR of the kept columns. ``value`` is X[0] without the rounding that hides small columns."""
    X = X * kept
    Q, R, _ = qr_ex(torch.cat([with_value(X[:1], value), X[1:]]), positive=True)
    return Q, R


def decompose(
    function: str, A: Tensor, atol: Tolerance, rtol: Tolerance
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Q, T and Z, and the mask of their first r columns. The other columns of Q and Z are zero."""
    M, N = A.shape[-2:]
    atol = tolerance(function, "atol", 0.0 if atol is None else atol, A)
    if rtol is None:
        rtol = (atol == 0).to(atol.dtype) * (torch.finfo(A.dtype).eps * max(M, N))
    else:
        rtol = tolerance(function, "rtol", rtol, A)
    A0 = A[:1].detach()
    U, s, V, _ = svd_operator.svd(A0.mH if M < N else A0, tie_rtol(A.dtype))
    U, s, V = (V, s.unsqueeze(-2), U) if M < N else (U, s.unsqueeze(-2), V)
    kept = ~(s <= torch.maximum(atol, rtol * s[..., :1]))
    s = s.where(kept, 1)
    Q, _ = _factor(product(A[None], V.expand(A.shape[0], *V.shape[1:])[None])[0], kept, U * s)
    Z, T = _factor(product(A.mH, Q), kept, V * s)
    Z = Z * kept
    kept = checked(function, A, Q, Z, kept, atol, rtol)
    return Q * kept, T, Z * kept, kept


def pinv(
    A: Tensor,
    rcond: Tolerance = None,
    hermitian: bool = False,
    *,
    atol: Tolerance = None,
    rtol: Tolerance = None,
) -> Tensor:
    """The coefficients of the Moore-Penrose inverse of an A(t) of constant rank.

    Singular values of ``A[0]`` up to ``max(atol, rtol * largest)`` count as zero. As in torch, rtol
    is ``eps * max(M, N)`` by default, or 0 if atol is positive, and rcond is another name for it.
    With ``hermitian``, only the lower triangle is read.

    Raises:
        torch.linalg.LinAlgError: the rank of some item changes along the series.
    """
    if rcond is not None and (atol is not None or rtol is not None):
        raise ValueError("pinv: rcond is another name for rtol. Give rcond, or atol and rtol.")
    if hermitian:
        A = _symmetry.hermitian(_checks.square("pinv", "A", A), "L")
    A = _checks.series("pinv", "A", A)
    Q, T, Z, _ = decompose("pinv", A, atol, rtol if rcond is None else rcond)
    return product(solve_upper(T, Z.mH).mH, Q.mH)


def lstsq(A: Tensor, B: Tensor, rcond: float | None = None, *, driver: str | None = None) -> Lstsq:
    """The coefficients of the X(t) of least norm among those that minimize ``‖A(t) X(t) − B(t)‖``.

    B holds vectors or matrices, as in `solve`, and rcond is the rtol of `pinv`. As in torch, the
    driver decides which other results are filled in, and the rest are empty:

    - None or "gelsy": the rank, of shape ``batch``.
    - "gelsd" or "gelss": the rank, the singular values, and for tall A the squared residuals.
    - "gels": for tall A the squared residuals. This is the fastest, and needs full rank.

    Raises:
        torch.linalg.LinAlgError: the rank of some item changes along the series, or is deficient
            with "gels".
    """
    A = _checks.series("lstsq", "A", A)
    B, vectors = right_hand_side("lstsq", A, B)
    if driver not in (None, "gels", "gelsy", "gelsd", "gelss"):
        raise ValueError(
            f"lstsq: unknown driver {driver!r}. Use 'gels', 'gelsy', 'gelsd', 'gelss' or None."
        )
    M, N = A.shape[-2:]
    residuals, values = (A.real.new_empty(0) for _ in range(2))
    if driver == "gels":
        Q, R = qr(A.mH if M < N else A)
        inverse = upper_inverse(R, max(M, N), True)
        X = _apply(B, Q, inverse.mH) if M < N else _apply(B, inverse, Q.mH)
        rank = A.new_empty(0, dtype=torch.int64)
    else:
        if isinstance(rcond, int | float) and rcond < 0:
            rcond = torch.finfo(A.dtype).eps
        Q, T, Z, kept = decompose("lstsq", A, None, rcond)
        X = _apply(B, solve_upper(T, Z.mH).mH, Q.mH)
        rank = kept[0, ..., 0, :].sum(-1).expand(X.shape[1:-2]).contiguous()
    if M > N and driver not in (None, "gelsy"):
        error = torch.sub(*_checks.broadcast_batch("lstsq", A=_apply(X, A), B=B))
        residuals = _series.multiply(error.conj(), error).real.sum(-2)
    if driver in ("gelsd", "gelss"):
        values = _checks.broadcast_batch("lstsq", A=svdvals(A).unsqueeze(-2), B=B)[0]
        values = values.squeeze(-2).contiguous()
    return Lstsq(X.squeeze(-1) if vectors else X, residuals, rank, values)


def _apply(B: Tensor, *factors: Tensor) -> Tensor:
    """The product of the factors with B, from the right."""
    for factor in reversed(factors):
        B = by_columns(lambda F, B: product(*_checks.broadcast_batch("lstsq", A=F, B=B)), factor, B)
    return B
