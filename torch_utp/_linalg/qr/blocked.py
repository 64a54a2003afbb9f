"""Hensel lifting for QR, and its pullback. csrc/core/qr/forward.h derives the recurrence."""

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Signs, Status
from ..._runtime.thresholds import rank_rtol
from ..._series.arithmetic import flip
from ..._series.extremes import check_overflow, largest, may_hold, not_finite, power_of_two, spoil
from ..._series.products import convolve, overlap, times_upper
from ..._series.symmetry import hermitian


def qr(A: Tensor, Q: Tensor, R: Tensor, info: Tensor, signs: int) -> None:
    bad = not_finite(A)
    _factor(A[0].masked_fill(bad[:, None, None], 0) if may_hold(bad) else A[0], Q[0], R[0], signs)
    info.zero_()
    if len(A) > 1:
        inverse = _inverse(R[0])
        deficient = _deficient(R[0], inverse, A.shape[-2])
        _lift(A, Q, R, inverse)
        spoil(deficient, Q[1:], R[1:])
        info.masked_fill_(deficient, Status.RANK_DEFICIENT)
    overflow = (info == 0) & (check_overflow(Q) | check_overflow(R))
    info.masked_fill_(bad | overflow, Status.NOT_FINITE)
    spoil(bad, Q, R)


def _factor(A0: Tensor, Q0: Tensor, R0: Tensor, signs: int) -> None:
    """Some LAPACKs lose digits in proportion to a column's length, so long ones go in panels.

    Each panel is replaced by its R. The first N rows stay, which keeps the signs of the whole.
    """
    batch, M, N = A0.shape
    # The test of rank allows for sums over M/16 rows. Only narrow panels gain by being shorter.
    narrow = N <= 32
    rows = max(64, 4 * N) if narrow else max(4 * N, M // 16)
    count = (M - N) // rows
    if count == 0:
        return _short(A0, Q0, R0, signs) if narrow and A0.is_cuda else _lapack(A0, Q0, R0, signs)
    stop = N + count * rows
    panels = A0[:, N:stop].reshape(1, -1, rows, N)
    Q, R = panels.new_empty(panels.shape), panels.new_empty(1, batch * count, N, N)
    (_short if narrow else _lapack)(panels[0], Q[0], R[0], signs)
    stack = torch.cat([A0[:, :N], R.view(batch, -1, N), A0[:, stop:]], 1)
    inner = stack.new_empty(stack.shape)
    _factor(stack, inner, R0, signs)
    Q0[:, :N], turns, Q0[:, stop:] = inner.split([N, count * N, M - stop], 1)
    Q0[:, N:stop] = torch.bmm(Q[0], turns.reshape(-1, N, N)).view(batch, -1, N)


def _short(A0: Tensor, Q0: Tensor, R0: Tensor, signs: int) -> None:
    """In the kernels if they serve, for on a GPU torch would loop over the batch."""
    if (kernels := compiled_for("qr", A0[None])) is None:
        return _lapack(A0, Q0, R0, signs)
    kernels.qr(A0[None], Q0[None], R0[None], R0.new_empty(len(A0), dtype=torch.int32), signs)


def _lapack(A0: Tensor, Q0: Tensor, R0: Tensor, signs: int) -> None:
    N = A0.shape[-1]
    # Not every LAPACK guards its norms, so the columns are scaled, unless we can see that no square
    # came near the ends of the range.
    moderate = False
    if A0.is_cpu:
        reflectors, tau = torch.geqrf(A0)
        sizes, limits = largest(R0.copy_(reflectors[:, :N]).triu_(), -2), torch.finfo(A0.dtype)
        moderate = bool(((sizes > limits.tiny**0.25) & (sizes < limits.max**0.25)).all())
    if not moderate:
        scale = power_of_two(largest(A0, -2)).unsqueeze(-2)
        reflectors, tau = torch.geqrf(A0 / scale)
        torch.mul(reflectors[:, :N].triu(), scale, out=R0)
    Q0.copy_(torch.linalg.householder_product(reflectors, tau))
    if signs == Signs.POSITIVE:
        sign = torch.where(R0.diagonal(0, -2, -1).real < 0, -1, 1)
        Q0.mul_(sign.unsqueeze(-2))
        R0.mul_(sign.unsqueeze(-1))


def _inverse(R0: Tensor) -> Tensor:
    identity = torch.eye(R0.shape[-1], dtype=R0.dtype, device=R0.device)
    inverse: Tensor = torch.linalg.solve_triangular(R0, identity, upper=True)
    return inverse


def _deficient(R0: Tensor, inverse: Tensor, rows: int) -> Tensor:
    """Which items are finite with dependent columns."""
    norms = R0.abs().sum(-2)
    growth = (largest(inverse, -1) * norms).amax(-1)
    return ~(growth * rank_rtol(R0.dtype, rows) < 1) & norms.isfinite().all(-1)


def _lift(A: Tensor, Q: Tensor, R: Tensor, inverse: Tensor) -> None:
    F, Y, U = torch.empty_like(Q[0]), torch.empty_like(R[0]), torch.empty_like(R[0])
    for d in range(1, len(A)):
        rest = A[d] if d == 1 else F.copy_(A[d])
        for k in range(1, d):
            times_upper(rest, Q[d - k], R[k], beta=1, alpha=-1)
        W = times_upper(Q[d], rest, inverse)
        overlap(Y, Q[0], W)
        for k in range(1, d // 2 + 1):
            overlap(Y, Q[k], Q[d - k], beta=1, alpha=0.5 if 2 * k == d else 1)
        torch.add(Y, Y.mH, out=U).triu_().diagonal(0, -2, -1).mul_(0.5)
        times_upper(R[d], U, R[0], both=True)
        times_upper(W, Q[0], U, beta=1, alpha=-1)


def _divide(G: Tensor, T: Tensor, inverse: Tensor, X: Tensor) -> None:
    """Solve X T = G, given the inverse of T[0]. G is overwritten."""
    for d in range(len(G)):
        for k in range(1, d + 1):
            G[d].baddbmm_(X[d - k], T[k], alpha=-1)
        torch.bmm(G[d], inverse, out=X[d])


def upper_inverse(R: Tensor, X: Tensor, info: Tensor, rows: int) -> None:
    R = R.triu()
    inverse = _inverse(R[0])
    identity = torch.zeros_like(X)
    identity[0].diagonal(0, -2, -1).fill_(1)
    _divide(identity, R, inverse, X)
    info.zero_()
    if rows > 0:
        deficient = _deficient(R[0], inverse, rows)
        spoil(deficient, X)
        info.masked_fill_(deficient, Status.RANK_DEFICIENT)


def qr_pullback(
    Q: Tensor, R: Tensor, Q_bar: Tensor, R_bar: Tensor, A_bar: Tensor, info: Tensor, flipped: bool
) -> None:
    if flipped:
        Q_bar, R_bar = flip(Q_bar), flip(R_bar)
    R, Q_bar = R.triu(), Q_bar.contiguous()
    inverse = _inverse(R[0])
    deficient = _deficient(R[0], inverse, Q.shape[-2])
    Y = convolve(R_bar.triu(), R.mH)
    for d in range(len(Q)):
        for k in range(d + 1):
            overlap(Y[d], Q[k], Q_bar[d - k], beta=1, alpha=-1)
    Y = hermitian(Y, "U")
    _divide(convolve(Q, Y).add_(Q_bar), R.mH, inverse.mH, A_bar)
    if flipped:
        A_bar.copy_(flip(A_bar))
    spoil(deficient, A_bar)
    info.copy_(deficient * Status.RANK_DEFICIENT)
