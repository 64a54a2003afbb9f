"""Least squares, in every shape and rank."""

import torch
from torch import Tensor

from .. import _checks, _series
from .._autograd.matmul import product
from .._autograd.triangular import upper_inverse
from .._qr import qr
from ..return_types import Lstsq
from .pseudoinverse import decompose
from .singular_values import svdvals
from .substitution import solve_upper
from .systems import by_columns, right_hand_side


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
