"""Least squares, the pseudoinverse, null spaces and pivoted QR, at any constant rank."""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import checks
from ..._runtime.passes import waiting_once
from ..._runtime.thresholds import rank_rtol, thresholds
from ..._series import symmetry
from ..._series.arithmetic import identity_like
from ...return_types import Lstsq, QRPivoted
from ..lu.api import by_columns, right_hand_side
from ..lu.rules import solve_upper
from ..matmul.rules import product
from ..qr.api import qr
from ..qr.complement import orthonormal
from ..qr.rank_check import checked, tolerance
from ..qr.triangular import upper_inverse
from ..svd.api import svdvals
from .pseudoinverse import Tolerance, decompose
from .rules import column_space, columns_at, leading_columns


@waiting_once
def qr_pivoted(A: Tensor, *, rtol: Tolerance = None) -> QRPivoted:
    """The coefficients of Q(t) and R(t) in ``A(t)[..., pivots] = Q(t) R(t)``, at constant rank.

    Each pivot is the column of ``A[0]`` that is farthest from the span of those before it. The rank
    counts the distances above rtol times the first; the default is ``4 eps (4 + √K + K/64)`` for
    K = max(M, N).

    Shapes are those of reduced `qr`, and the rows of R beyond the rank are zero. ``pivots`` has
    shape ``(*batch, N)``, and ``rank`` has shape ``batch``.

    Raises:
        torch.linalg.LinAlgError: the rank of some item changes along the series.
    """
    function = "qr_pivoted"
    A = checks.series(function, "A", A)
    default = 4 * rank_rtol(A.dtype, max(A.shape[-2:]))
    rtol = tolerance(function, "rtol", default if rtol is None else rtol, A)
    Q, A, order, kept = column_space(A, rtol, 0.0, 1 - thresholds(A.dtype).leading_slack, False)
    R = (product(Q.mH, A) * kept.mT).triu()
    if A.shape[0] > 1:
        T = R.detach()[..., : kept.shape[-1]]
        dependence = solve_upper(T.where(kept, identity_like(T)), R.detach())
        kept = checked(function, A, Q, dependence, kept, torch.zeros_like(rtol), rtol)
        R = R * kept.mT
    return QRPivoted(Q, R, order[0, ..., 0, :], kept[0, ..., 0, :].sum(-1))


@waiting_once
def null_space(A: Tensor, *, atol: Tolerance = None, rtol: Tolerance = None) -> Tensor:
    """The coefficients of an orthonormal basis of the null space of an A(t) of constant rank.

    The shape is ``(D, *batch, N, N − rank)``, with the rank judged as in `pinv`. If ranks differ
    between items, the lowest sets the shape, and the other bases end in columns of zeros.

    Raises:
        torch.linalg.LinAlgError: the rank of some item changes along the series.
    """
    A = checks.series("null_space", "A", A)
    _, _, Z, _ = decompose("null_space", A, atol, rtol)
    projector = identity_like(A) - product(Z, Z.mH)
    # A projector that is not zero has a column of norm 1/√N or more.
    atol, rtol = 0.5 * (A.shape[-1] + 1) ** -0.5, tolerance("null_space", "rtol", 0.0, A)
    Q, _, _, kept = column_space(projector, rtol, atol, thresholds(A.dtype).good_enough, True)
    # The chosen columns can be nearly dependent, and Q then strays from their span. A stricter
    # choice would prevent that, but give users another basis.
    Q = orthonormal(Q - product(Z, product(Z.mH, Q * kept)))
    kept = kept & projector[:1, ..., :1, :].isfinite()
    return columns_at(Q * kept, leading_columns(kept))


@waiting_once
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
        A = symmetry.hermitian(checks.square("pinv", "A", A), "L")
    A = checks.series("pinv", "A", A)
    Q, T, Z, _ = decompose("pinv", A, atol, rtol if rcond is None else rcond)
    return product(solve_upper(T, Z.mH).mH, Q.mH)


@waiting_once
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
    A = checks.series("lstsq", "A", A)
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
        error = torch.sub(*checks.broadcast_batch("lstsq", A=_apply(X, A), B=B))
        residuals = _series.multiply(error.conj(), error).real.sum(-2)
    if driver in ("gelsd", "gelss"):
        values = checks.broadcast_batch("lstsq", A=svdvals(A).unsqueeze(-2), B=B)[0]
        values = values.squeeze(-2).contiguous()
    return Lstsq(X.squeeze(-1) if vectors else X, residuals, rank, values)


def _apply(B: Tensor, *factors: Tensor) -> Tensor:
    """The product of the factors with B, from the right."""
    for factor in reversed(factors):
        B = by_columns(lambda F, B: product(*checks.broadcast_batch("lstsq", A=F, B=B)), factor, B)
    return B
