"""The QR decomposition of a matrix polynomial, in every shape and mode."""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import checks
from ..._runtime.batches import new_info
from ..._runtime.codes import Signs, Status
from ..._runtime.dispatch import is_bare
from ..._runtime.one_node import one_final_node
from ...return_types import QR, QREx
from ..matmul.rules import product
from . import rules
from .complement import complement, complement_pullback
from .constant_rank import factor as factor_at_constant_rank
from .last_column import onto_others, with_last_from_others


def qr(
    A: Tensor, mode: str = "reduced", *, positive: bool = False, constant_rank: bool = False
) -> QR:
    """The Taylor coefficients of Q(t) and R(t) in ``A(t) = Q(t) R(t)``.

    Args:
        A: coefficients of shape ``(D, *batch, M, N)``.
        mode: "reduced", "complete" or "r", as in `torch.linalg.qr`.
        positive: make the diagonal of R positive, and the result continuous in A. By default the
            signs are LAPACK's.
        constant_rank: allow a deficient rank r, if the first r columns span A for every t. The
            rows of R beyond r are zero, and derivatives are those at constant rank.

    Raises:
        torch.linalg.LinAlgError: a derivative is asked for, and the first min(M, N) columns of
            some ``A[0]`` are numerically dependent. With ``constant_rank``: the leading
            columns do not span the others.
    """
    Q, R, _ = _factor("qr", A, mode, positive, True, constant_rank)
    return QR(Q, R)


@one_final_node
def qr_ex(A: Tensor, mode: str = "reduced", *, positive: bool = False) -> QREx:
    """`qr` that never raises on values. ``info``, of shape ``batch``, is 0 where it succeeded."""
    return QREx(*_factor("qr_ex", A, mode, positive, False, False))


def qr_pullback(Q: Tensor, R: Tensor, Q_bar: Tensor | None, R_bar: Tensor | None) -> Tensor:
    """The series ``A_bar(t)`` with ``<A_bar, dA> = <Q_bar, dQ> + <R_bar, dR>`` for every t.

    Q and R come from `qr` in "reduced" or "complete" mode. A cotangent of None is zero.
    """
    given = {"Q": Q, "R": R, "Q_bar": Q_bar, "R_bar": R_bar}
    present = {name: X for name, X in given.items() if X is not None or name in "QR"}
    named = dict(zip(present, checks.operands("qr_pullback", **present), strict=True))  # type: ignore[arg-type]
    Q, R = named["Q"], named["R"]
    Q_bar = named["Q_bar"] if "Q_bar" in named else Q.new_zeros(()).expand_as(Q)
    R_bar = named["R_bar"] if "R_bar" in named else R.new_zeros(()).expand_as(R)
    M, K, N = Q.shape[-2], Q.shape[-1], R.shape[-1]
    if R.shape[-2] != K or K not in (M, min(M, N)):
        raise ValueError(
            f"qr_pullback: Q of shape {tuple(Q.shape)} and R of shape {tuple(R.shape)} are not "
            "factors of one matrix. Pass what qr returned in 'reduced' or 'complete' mode."
        )
    checks.shaped("qr_pullback", "Q_bar", Q_bar, (M, K), "like Q")
    checks.shaped("qr_pullback", "R_bar", R_bar, (K, N), "like R")
    if M < N:
        # The columns beyond M are Y = Q R2, and R2 = Qᴴ Y.
        Y, R2_bar = product(Q, R[..., M:]), R_bar[..., M:]
        Q_bar = Q_bar + product(Y, R2_bar.mH)
        Q_bar = onto_others(Q, Q_bar)
        X_bar = rules.qr_pullback(Q, R[..., :M], Q_bar, R_bar[..., :M], False, True)
        return torch.cat([X_bar, product(Q, R2_bar)], -1)
    if K > N:
        Q_bar = Q_bar[..., :N] + complement_pullback(Q[..., :N], Q[..., N:], Q_bar[..., N:])
        Q, R, R_bar = Q[..., :N], R[..., :N, :], R_bar[..., :N, :]
    return rules.qr_pullback(Q, R, Q_bar, R_bar, False, True)


def _factor(
    function: str, A: Tensor, mode: str, positive: bool, check: bool, constant_rank: bool
) -> tuple[Tensor, Tensor, Tensor]:
    A = checks.series(function, "A", A)
    if mode not in ("reduced", "complete", "r"):
        raise ValueError(
            f"{function}: unknown mode {mode!r} for A of shape {tuple(A.shape)}. "
            "Use 'reduced', 'complete' or 'r'."
        )
    M, N = A.shape[-2:]
    signs = Signs.POSITIVE if positive else Signs.LAPACK
    if constant_rank and A.numel() > 0:
        Q, R = factor_at_constant_rank(A, signs)
        info = new_info(A).zero_()
    elif M < N:
        # A non-finite entry in the last columns spoils the item, as one in the first does.
        Q, R, info = rules.qr(_series.spoiled(A[..., :M], A), signs, check)
        if M > 0 and not (len(A) == 1 and is_bare(Q)):
            Q = with_last_from_others(Q)
        rest = product(Q.mH, A[..., M:])
        lost = (~rest.isfinite()).flatten(-2).any(-1).cumsum(0) > 0
        R = torch.cat([R, rest], -1) + torch.where(lost, torch.nan, 0).to(R.dtype)[..., None, None]
        info = info.masked_fill((info == 0) & lost[-1], Status.NOT_FINITE)
    else:
        Q, R, info = rules.qr(A, signs, check)
    if mode == "complete" and M > N:
        Q = torch.cat([Q, complement(Q)], -1)
        R = torch.nn.functional.pad(R, (0, 0, 0, M - N))
    return (A.new_empty(0) if mode == "r" else Q), R, info
