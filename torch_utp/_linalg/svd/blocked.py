"""The SVD of a square or tall matrix polynomial.

Hensel lifting finds U and V with A V = U L and Aᴴ U = V Lᴴ, where L has one block for each run of
tied singular values. Each block is then diagonalized on its own.
"""

import math

import torch
from torch import Tensor

from ... import _series
from ..._runtime.thresholds import thresholds
from ..._series.extremes import largest, power_of_two, spoil
from ..eigh import ties
from ..matmul.kernels import mm
from .blocked_ties import split
from .factors import factor
from .frame import ZERO, Frame, ascending, label, links_within, rounding


def _lift(A: Tensor, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
    U, V = A.new_empty(A.shape), A.new_empty((len(A), *frame.V.shape))
    L, s = torch.empty_like(V), frame.s
    U[0], L[0], V[0] = frame.U, torch.diag_embed(s), frame.V
    for d in range(1, len(A)):
        F, G = mm(A[d], V[0]), mm(A[d].mH, U[0])
        for k in range(1, d):
            F.add_(mm(A[k], V[d - k])).sub_(mm(U[d - k], L[k]))
            G.add_(mm(A[k].mH, U[d - k])).sub_(mm(V[d - k], L[k].mH))
        x, y = (-0.5 * frame.overlap(W[1:d], W[1:d].flip(0)) for W in (U, V))
        U[d], V[d], f = frame.step(F, G, x, y)
        L[d] = (f - x * s.unsqueeze(-2) + s.unsqueeze(-1) * y).masked_fill_(~frame.tied, 0)
    return U, L, V


def _series_of(
    A: Tensor, frame: Frame, columns: int, zero: Tensor, rtol: float
) -> tuple[Tensor, Tensor, Tensor]:
    """U, the singular values and V. Beyond ``columns``, A is zeros that only make it square."""
    U, L, V = _lift(A, frame)
    s = L.diagonal(0, -2, -1)
    pending = frame.tied.sum(-1) > 1
    pending[:, -1] |= zero
    if A.is_complex():
        # The diagonal of L is real at t = 0 only. Move its phase into U.
        ratio = (s / s[0].real).where(~pending, _series.constant(torch.ones_like(s[0]), len(A)))
        size = _series.sqrt(_series.multiply(ratio, ratio.conj()).real)
        U, s = _series.multiply(U, _series.divide(ratio, size).unsqueeze(-2)), size * frame.s
    s = s.contiguous()
    if pending.any():
        split(A, U, L, V, s, frame, pending, columns, zero, rtol)
    return U, s, V


def _padded(A: Tensor, frame: Frame, rtol: float) -> tuple[Tensor, Tensor, Tensor]:
    """A tall matrix with vanishing singular values, whose left vectors may point anywhere.

    The columns of all coefficients span at most D N directions. In those, A is made square.
    """
    N = A.shape[-1]
    basis = torch.linalg.qr(torch.cat([frame.U, *A[1:]], -1)).Q
    basis[..., :N] = frame.U
    extra = (0, basis.shape[-1] - N)
    A = torch.nn.functional.pad(basis.mH @ A @ frame.V, extra)
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device).expand_as(A[0])
    labels = torch.nn.functional.pad(frame.labels, extra, value=ZERO)
    square = Frame(identity, torch.nn.functional.pad(frame.s, extra), identity, labels)
    U, s, V = _series_of(A, square, N, labels[:, -1] == ZERO, rtol)
    return basis @ U[..., :N], s[..., :N], frame.V @ V[..., :N, :N]


def _normalize(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A with entries near 1 at t = 0, its scales, and the items, now zero, that were not finite."""
    sizes = largest(A)
    bad = ~sizes.isfinite().all(0)
    scale = power_of_two(sizes[0].where(sizes[0] > 0, sizes.amax(0)).masked_fill_(bad, 1))
    return (A / scale[:, None, None]).masked_fill_(bad[:, None, None], 0), scale[:, None], bad


def values(A: Tensor) -> Tensor:
    """The singular values alone, for one coefficient."""
    W, scale, bad = _normalize(A)
    return (torch.linalg.svdvals(W[0]) * scale).masked_fill_(bad.unsqueeze(-1), torch.nan)


def _solve(
    A: Tensor, U0: Tensor, s0: Tensor, V0: Tensor, links: Tensor, rtol: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """U, the singular values, V and the labels, given the ties of coefficient 0."""
    D, _, M, N = A.shape
    labels = label(links, M == N and not A.is_complex())
    if D == 1:
        return U0[None], s0[None], V0[None], labels
    U, s, V = _series_of(A, Frame(U0, s0, V0, labels), N, links[:, 0], rtol)
    if M > N and (zero := labels[:, -1] == ZERO).any():
        frame = Frame(U0[zero], s0[zero], V0[zero], labels[zero])
        U[:, zero], s[:, zero], V[:, zero] = _padded(A[:, zero], frame, rtol)
    return U, s, V, labels


def _default_links(A: Tensor, U: Tensor, s: Tensor, V: Tensor, near: Tensor) -> Tensor:
    """Those of the links ``near`` that `ties` keeps. Runs on trial are solved to find out."""
    w, residual, moves = ascending(s), A[0] @ V - U * s.unsqueeze(-2), rounding(U, s, V)
    error = ascending(torch.linalg.vecdot(U, residual, dim=-2).abs())
    tied = ties.find(w, moves, error, len(A))
    # A tie need not stand apart from zero.
    tied[:, 1:] |= ties.find(w[:, 1:], moves[:, 1:], error[:, 1:], len(A))
    tied &= near
    if len(A) < 3:
        return tied
    B = U.mH @ A[1] @ V
    coupling = (B + B.mH).diagonal(1, -2, -1).abs() / (2 * power_of_two(largest(A[1])))[:, None]
    near = torch.nn.functional.pad(near[:, 1:], (1, 0))
    trial = ties.on_trial(w, tied, near, ascending(coupling), ties.noise(moves, error))
    if torch.equal(trial, tied):
        return tied
    rtol = thresholds(A.dtype).near_rtol
    U, series, V, _ = _solve(A, U, s, V, trial, rtol)
    apart = series[1:-1].diff(dim=-1).abs() > math.sqrt(rtol) * largest(A[:-1]).amax(0)[:, None]
    apart = torch.nn.functional.pad(apart.any(0) | ~trial[:, 1:].flip(-1), (1, 1), value=True)
    allowed = ties.allowance(residual, s, moves[:, 1:].flip(-1))
    failed = ties.failures(A, U, s, V, allowed, apart[:, 1:] & apart[:, :-1])
    return ties.verdict(tied, trial, ascending(failed))


def decompose(A: Tensor, rtol: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """U, the singular values, V and the labels, for A of shape ``(D, items, M, N)``, not empty."""
    M, N = A.shape[-2:]
    A, scale, bad = _normalize(A)
    U0, s0, V0 = factor(A[0])
    s0[bad] = torch.arange(N, 0, -1, dtype=s0.dtype, device=A.device)
    if rtol >= 0:
        links = links_within(s0, M, rtol)
    else:
        rtol = thresholds(A.dtype).near_rtol
        links = ties.within(ascending(s0), rtol)
        if (items := links.any(-1)).any():
            links[items] = _default_links(
                A[:, items], U0[items], s0[items], V0[items], links[items]
            )
    U, s, V, labels = _solve(A, U0, s0, V0, links, rtol)
    # An overflow in a tied block reaches its first coefficients. A shorter series saves those.
    count = len(A)
    while count > 1 and (lost := U[0].isnan().any(-1).any(-1)).any():
        count = 3 * count // 4
        shorter = _solve(A[:count, lost], U0[lost], s0[lost], V0[lost], links[lost], rtol)
        for X, Y in zip((U, s, V), shorter, strict=False):
            X[:count, lost], X[count:, lost] = Y, torch.nan
    spoil(bad, U, s, V)
    return U, s * scale, V, labels
