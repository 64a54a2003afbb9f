"""The eigendecomposition, level by level. csrc/core/eigh/ties.h explains the thresholds.

The blocks of one size, from all items, form the batch of a smaller problem one level down.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ... import _series
from ..._runtime.asymmetry import symmetrize
from ..._runtime.codes import Status
from ..._runtime.memory import new
from ..._runtime.thresholds import thresholds
from ..._series.extremes import check_overflow, largest, may_hold, power_of_two, spoil
from ..._series.products import convolve
from . import blocked_relaxed, ties
from .signs import leading_entries, leading_rows


@dataclass
class _Solution:
    w: Tensor  # (E, batch, N)
    L: Tensor | None  # what remains off the diagonal, (E, batch, N, N)
    V: Tensor  # (D, batch, N, N)
    determined: Tensor  # (batch, N)
    starts: Tensor  # (batch, N), True where a block starts
    failed: Tensor  # (batch,)


def eigh(
    A: Tensor,
    w: Tensor,
    V: Tensor | None,
    info: Tensor,
    determined: Tensor | None,
    uplo: str | None,
    rtol: float,
    check: bool,
) -> None:
    solution = _decompose(A, V, info, uplo, rtol, check, levels=len(A))
    w.copy_(solution.w)
    if determined is not None:
        determined.copy_(solution.determined)


def block_eigh(
    A: Tensor,
    L: Tensor,
    V: Tensor,
    info: Tensor,
    labels: Tensor,
    level: int,
    rtol: float,
    links: Tensor | None,
) -> None:
    """``links``, if given, are the ties of coefficient 0."""
    solution = _decompose(A, V, info, None, rtol, True, level, links)
    L.copy_(torch.diag_embed(solution.w))
    if solution.L is not None:
        L.add_(solution.L)
    spoil(solution.failed, L)
    labels.copy_(solution.starts.cumsum(-1) - 1)


def _decompose(
    A: Tensor,
    V: Tensor | None,
    info: Tensor,
    uplo: str | None,
    rtol: float,
    check: bool,
    levels: int,
    links: Tensor | None = None,
) -> _Solution:
    S, U = new(A, *A.shape) if V is None else V, new(A, *A.shape)
    sizes, unsymmetric = symmetrize(A, S, U[0], uplo)
    bad = ~sizes.isfinite().all(0)
    info.zero_()
    if check:
        info.masked_fill_(unsymmetric, Status.UNSYMMETRIC)
    if may_hold(bad):
        S.masked_fill_(bad[:, None, None], 0)
        S[0].diagonal(0, -2, -1).add_(bad[:, None] * torch.arange(A.shape[-1], device=A.device))
        sizes.masked_fill_(bad, 1)
    solution = _solve_whole(S, U, sizes, rtol, levels, links)
    if V is not None and (V.is_complex() or solution.L is not None):
        _pin_phases(solution)
    overflow = check_overflow(solution.w.unsqueeze(-2))
    if V is not None:
        overflow |= check_overflow(V)
    info.masked_fill_(bad | overflow, Status.NOT_FINITE)
    info.masked_fill_(solution.failed, Status.NOT_CONVERGED)
    solution.failed |= bad
    spoil(solution.failed, solution.w, solution.V)
    solution.determined.masked_fill_(solution.failed[:, None], 0)
    return solution


def _signs(V0: Tensor) -> Tensor:
    """The sign of each column's leading entry."""
    if V0.is_cpu:
        # The order of the entries matters only where the largest and the smallest are as large.
        high = V0.amax(-2, keepdim=True)
        lead = high + V0.amin(-2, keepdim=True)
        if (lead.abs() > 4 * thresholds(V0.dtype).leading_slack * high.abs()).all():
            return lead.sign()
    return V0.gather(-2, leading_rows(V0).long()).sign()


def _pin_phases(solution: _Solution) -> None:
    V, L = solution.V, solution.L
    if V.is_complex():
        leading = leading_entries(V[0])
        phase = _series.inverse_phase((V * leading).sum(-2, keepdim=True))
        V.copy_(_series.multiply(V, phase))
        V.imag.masked_fill_(leading, 0)
        if L is not None:
            L.copy_(_series.multiply(phase.mH, _series.multiply(L, phase)))
    else:
        sign = _signs(V[0])
        V.mul_(sign)
        if L is not None:
            L.mul_(sign * sign.mT)


def _lapack(A0: Tensor) -> tuple[Tensor, Tensor]:
    """The decomposition of coefficient 0, with NaN for an item on which LAPACK fails."""
    try:
        # LAPACK wants columns. The upper triangle is a little quicker, but loses the small
        # eigenvalues of a matrix whose large entries come first.
        return torch.linalg.eigh(A0 if A0.is_complex() else A0.mT)
    except torch.linalg.LinAlgError:
        if len(A0) == 1:
            return torch.full_like(A0[:, 0].real, torch.nan), torch.full_like(A0, torch.nan)
        w, V = zip(*map(_lapack, A0.chunk(2)), strict=True)
        return torch.cat(w), torch.cat(V)


def _reference_size(sizes: Tensor, level: int) -> Tensor:
    """The size against which this level's gaps are measured."""
    size, dtype = sizes[level], sizes.dtype
    for after in range(level + 1, len(sizes)):
        for before in range(level):
            share = (level - before) / (after - before)
            chord = sizes[before] ** (1 - share) * sizes[after] ** share
            size = torch.maximum(size, thresholds(dtype).noise_share * chord)
    return size


def _diagonalize(A0: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """The decomposition of matrices whose largest entry is ``size``. They are scaled in place."""
    scale = power_of_two(size)
    w0, V0 = _lapack(A0.div_(scale[:, None, None]))
    return w0 * scale[:, None], V0


def _solve_whole(
    S: Tensor, U: Tensor, sizes: Tensor, rtol: float, levels: int, given: Tensor | None
) -> _Solution:
    """Diagonalize the first ``levels`` coefficients of S, which becomes V. U is scratch."""
    D, by_default = len(S), rtol < 0 and given is None
    rtol = thresholds(S.dtype).near_rtol if rtol < 0 else rtol
    w0, V0 = _diagonalize(S[0], sizes[0])
    links = trial = ties.within(w0, rtol) if given is None else given
    (items,) = (links.any(-1) if by_default else links.new_zeros(0)).nonzero(as_tuple=True)
    if len(items) > 0:
        A, w, V = S[: D if D > 2 else 1, items], w0[items], V0[items]
        A[0] *= power_of_two(sizes[0, items])[:, None, None]
        residual, rounding = A[0] @ V - V * w.unsqueeze(-2), ties.rounding(w, V)
        error = torch.linalg.vecdot(V, residual, dim=-2).abs()
        near, tied = links[items], ties.find(w, rounding, error, D) & links[items]
        links[items], w0[items] = (
            tied,
            ties.equalized(w, tied if D > 1 else ties.unresolved(w, tied)),
        )
        if D > 2:
            coupling = torch.linalg.vecdot(V[..., :-1], A[1] @ V[..., 1:], dim=-2).abs()
            coupling /= power_of_two(sizes[1, items])[:, None]
            noise, trial = ties.noise(rounding, error), links.clone()
            trial[items] = ties.on_trial(w0[items], tied, near, coupling, noise)
    V0 = S[0].copy_(V0) if S.is_complex() else torch.mul(V0, _signs(V0), out=S[0])
    sizes = torch.cat([largest(w0, -1)[None], sizes[1:]])

    def solve(links: Tensor) -> _Solution:
        return _solve(S, U, D, w0, links, sizes, torch.zeros_like(sizes[0]), rtol, levels)

    if trial is links or torch.equal(trial, links):
        return solve(links)
    original = S.clone()
    solution = solve(trial)
    allowed, determined = ties.allowance(residual, w, rounding), solution.determined[items] > 1
    V = solution.V[:2, items]
    failed = ties.failures(A, V, solution.w[0, items], V, allowed, determined)
    links[items] = ties.verdict(tied, trial[items], failed)
    if torch.equal(trial, links):
        return solution
    S.copy_(original)
    return solve(links)


def _solve(
    V: Tensor,
    U: Tensor,
    E: int,
    w0: Tensor,
    links: Tensor,
    sizes: Tensor,
    ignored: Tensor,
    rtol: float,
    levels: int,
) -> _Solution:
    """Diagonalize the first ``levels`` of the last E coefficients of a series.

    V holds those E on entry, the first as its eigenvectors, and all D coefficients of the
    eigenvectors on return. ``links`` are the ties among the eigenvalues w0. U is scratch.
    """
    D, V0, labels, has_ties = len(V), V[0], ties.labels(links), bool(links.any())
    tied = labels.unsqueeze(-1) == labels.unsqueeze(-2) if has_ties else None
    w, L = blocked_relaxed.lift(V[:E], w0, V0, tied, U)
    for d in range(1, D):
        torch.bmm(V0, U[d], out=V[d])
    starts = labels.diff(dim=-1, prepend=labels[:, :1] - 1).bool()
    solution = _Solution(w, L, V, torch.full_like(labels, E), starts, V0[:, 0, 0].isnan())
    if tied is not None:
        widths = tied.sum(-1)
        solution.determined.masked_fill_(widths > 1, 0)
        if min(E, levels) > 1:
            size = _reference_size(sizes, D - E)
            _split(solution, widths, _formed(sizes, U[:E]), size, ignored, rtol, levels - 1)
    return solution


def _formed(sizes: Tensor, U: Tensor) -> Tensor:
    """For each coefficient and column, the size of the terms that formed its block."""
    level = len(sizes) - len(U)
    formed = sizes.unsqueeze(-1).repeat(1, 1, U.shape[-1])
    weights = sizes[level:, :, None].clone()
    weights[0] *= thresholds(sizes.dtype).noise_share
    columns = torch.cat([torch.zeros_like(formed[:1]), largest(U[1:], -2)])
    formed[level:] += _series.multiply(weights, columns)
    return formed


def _split(
    solution: _Solution,
    widths: Tensor,
    formed: Tensor,
    size: Tensor,
    ignored: Tensor,
    rtol: float,
    levels: int,
) -> None:
    """Solve the blocks at the next level, and write their results into the solution."""
    w, L, V = solution.w, solution.L, solution.V
    assert L is not None
    starts, margin = solution.starts.clone(), thresholds(V.dtype).tie_margin
    for width in widths[widths > 1].unique().tolist():
        item, start = (starts & (widths == width)).nonzero(as_tuple=True)
        row = (item[:, None], start[:, None] + torch.arange(width, device=w.device))
        columns = (slice(None), *row)
        block = (slice(1, None), item[:, None, None], row[1][:, :, None], row[1][:, None, :])
        values = w[columns]
        spread = (values[0, :, -1] - values[0, :, 0]) / size[item]
        series = _series.pad(L[block] + torch.diag_embed(values[1:]), len(V) - len(w) + 1)
        E, sizes, earlier = len(w) - 1, formed[columns].amax(-1), torch.fmax(ignored[item], spread)
        share = (margin * earlier).clamp(rtol, margin * rtol)
        w0, series[0] = _diagonalize(series[0], largest(series[0]))
        links = w0.diff(dim=-1) <= (share * _reference_size(sizes, len(V) - E))[:, None]
        inner = _solve(series, torch.empty_like(series), E, w0, links, sizes, earlier, rtol, levels)
        w[1:][columns] = inner.w
        L[block] = 0 if inner.L is None else inner.L
        V.mT[columns] = convolve(inner.V.mT, V.mT[columns])
        solution.determined[row] = inner.determined
        solution.starts[row] = inner.starts
        solution.failed[item[inner.failed]] = True
