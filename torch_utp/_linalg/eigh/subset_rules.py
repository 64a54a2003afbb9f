"""A range of eigenpairs as an operator.

Its derivatives are those of `eigh`. They need the other pairs only at t = 0, as the basis in which
the resolvent's equation is diagonal.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.batches import merged, new_info
from ..._runtime.codes import Status
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Decision, Derivatives, Operator, save
from ..._runtime.report import report, warn_of_ties
from ..._runtime.thresholds import thresholds
from ..._series.symmetry import fold, hermitian
from ..matmul.rules import product
from . import blocked_pullback, blocked_subset, eigenbasis, kernels, ties
from .resolvent import Resolve


def _touching(links: Tensor, start: int, stop: int) -> Tensor:
    """The items in which a link has an end in the range."""
    return links[..., max(start - 1, 0) : stop].any(-1)


class EighSubset(Operator):
    """w, V and ``determined`` of the range, then all eigenvalues and vectors of coefficient 0."""

    schema = (
        "eigh_subset(Tensor A, str? uplo, float rtol, int start, int stop)"
        " -> (Tensor, Tensor, Tensor, Tensor, Tensor)"
    )
    batch_axes = (1, 1, 0, 1, 1)

    @staticmethod
    def fake(A: Tensor, uplo: str | None, rtol: float, start: int, stop: int) -> tuple[Tensor, ...]:
        *outer, N, _ = A.shape
        first, real = (1, *outer[1:], N), A.dtype.to_real()
        w, V = A.new_empty(*outer, stop - start, dtype=real), A.new_empty(*outer, N, stop - start)
        determined = A.new_empty(w.shape[1:], dtype=torch.int32)
        return w, V, determined, A.new_empty(first, dtype=real), A.new_empty(*first, N)

    @staticmethod
    def compute(
        A: Tensor, uplo: str | None, rtol: float, start: int, stop: int
    ) -> tuple[Tensor, ...]:
        results = EighSubset.fake(A, uplo, rtol, start, stop)
        if A.numel() == 0:
            return results
        S, info, chosen = merged(A), new_info(A), slice(start, stop)
        (D, batch, N, _), status = S.shape, info.view(-1)
        w, V, determined = merged(results[0], 1), merged(results[1]), results[2].view(batch, -1)
        spectrum, basis = merged(results[3], 1)[0], merged(results[4])[0]

        def take_from_all(items: Tensor | slice, count: int) -> None:
            # Only pairs without a tie are lifted alone, and the ties of the others are no matter.
            values, vectors, status[items], counts = kernels.decompose(
                S[:count, items], uplo, rtol if count == D else 0.0, True
            )
            if D == 1 and rtol < 0:  # the usual loss is one of the whole subspace
                values[0] = ties.equalized(values[0], ties.of_counts(values[0], counts))
            w[:count, items], V[:count, items] = values[..., chosen], vectors[..., chosen]
            determined[items], spectrum[items], basis[items] = (
                counts[:, chosen],
                values[0],
                vectors[0],
            )

        # The kernels lift all pairs of a small matrix sooner than torch lifts one.
        whole = D == 1 or (N <= 32 and not A.is_complex()) or 3 * (stop - start) > N
        take_from_all(slice(None), D if whole else 1)
        near = thresholds(w.dtype).near_rtol if rtol < 0 else rtol
        tied = _touching(ties.within(spectrum, near), start, stop)
        if not whole and tied.any():
            take_from_all(tied, D)
        elif whole and D > 1:
            # An overflow may belong to other pairs alone.
            if (again := ~tied & (status == Status.NOT_FINITE)).any():
                take_from_all(again, 1)
            tied = ~again
        if D > 1 and not tied.all():
            items = ~tied if tied.any() else slice(None)
            w[:, items], V[:, items], unsymmetric = blocked_subset.lift(
                S[:, items], spectrum[items], basis[items], chosen, uplo
            )
            determined[items] = D
            status[items] |= unsymmetric * Status.UNSYMMETRIC
        report("eigh", info)
        return results

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, ctx.uplo, ctx.rtol, ctx.start, ctx.stop = inputs
        ctx.mark_non_differentiable(*output[2:])
        save(ctx, A, *output[:2], *output[3:])

    @staticmethod
    def _checked(ctx: Context, saved: Sequence[Tensor], w_bar: Tensor | None) -> Tensor:
        """V, after a warning for the ties in the range. Give w_bar if it is the only cotangent."""
        _, _, V, spectrum, basis = saved
        weights = None if w_bar is None else w_bar.detach()
        return V.masked_fill(_warn(spectrum, basis, weights, ctx.rtol, ctx.start, ctx.stop), 0)

    @staticmethod
    def _solver(ctx: Context, saved: Sequence[Tensor]) -> eigenbasis.Solver:
        A, w, V, spectrum, basis = saved
        A = hermitian(A, ctx.uplo)
        L = eigenbasis.spectrum(A, w, V)
        return lambda R: _resolve(A, L, V, R, spectrum, basis, ctx.rtol, ctx.start)

    @classmethod
    def tangent(cls, ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Derivatives:
        V, solve = cls._checked(ctx, saved, None), cls._solver(ctx, saved)
        B, dV = eigenbasis.tangents(V, hermitian(dA, ctx.uplo), solve)
        return B.diagonal(0, -2, -1).real.contiguous(), dV, None, None, None

    @classmethod
    def pullback(cls, ctx: Context, saved: Sequence[Tensor], *bars: Tensor | None) -> Derivatives:
        w_bar, V_bar = torch.zeros_like(saved[1]) if bars[0] is None else bars[0], bars[1]
        V = cls._checked(ctx, saved, w_bar if V_bar is None else None)
        L_bar = torch.diag_embed(w_bar).to(V.dtype)
        if V_bar is None:
            A_bar = product(V, L_bar, V.mH)
        else:
            A_bar = eigenbasis.cotangent(V, L_bar, V_bar, cls._solver(ctx, saved))
        return fold(hermitian(A_bar), ctx.uplo), None, None, None, None


class ResolveSubset(Resolve):
    """`Resolve` for the columns of ``basis`` from ``start`` on."""

    schema = (
        "resolve_subset(Tensor A, Tensor L, Tensor V, Tensor R, Tensor spectrum, Tensor basis,"
        " float rtol, int start) -> Tensor"
    )

    @staticmethod
    def fake(A: Tensor, L: Tensor, V: Tensor, *_: object) -> Tensor:
        return V.new_empty(V.shape)

    @staticmethod
    def compute(  # type: ignore[override]
        A: Tensor,
        L: Tensor,
        V: Tensor,
        R: Tensor,
        spectrum: Tensor,
        basis: Tensor,
        rtol: float,
        start: int,
    ) -> Tensor:
        Z, w = V.new_empty(V.shape), merged(L.diagonal(0, -2, -1).real, 1)
        if Z.numel() > 0:
            frame = blocked_pullback.Frame(merged(spectrum, 1)[0], merged(basis)[0], start, rtol)
            blocked_pullback.lift(merged(A), w, merged(V), merged(R), merged(Z), frame, None)
        return Z

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.rtol, ctx.start = inputs
        save(ctx, *tensors[:4], output, *tensors[4:])

    @staticmethod
    def again(ctx: Context, saved: Sequence[Tensor], R: Tensor) -> Tensor:
        A, L, V, _, _, spectrum, basis = saved
        return _resolve(A, L, V, R, spectrum, basis, ctx.rtol, ctx.start)

    @staticmethod
    def blocks(ctx: Context, saved: Sequence[Tensor]) -> Tensor:
        chosen = slice(ctx.start, ctx.start + saved[1].shape[-1])
        return ties.mask(saved[5], ctx.rtol)[..., chosen, chosen]


class Warn(Decision):
    """Warns of ties in a range. The result is False, and is used so that compilers keep it."""

    schema = (
        "subset_tie_warning(Tensor spectrum, Tensor basis, Tensor? w_bar, float rtol, int start,"
        " int stop) -> Tensor"
    )

    @staticmethod
    def fake(spectrum: Tensor, *_: object) -> Tensor:
        return spectrum.new_zeros(*spectrum.shape[:-1], 1, 1, dtype=torch.bool)

    @staticmethod
    def compute(
        spectrum: Tensor, basis: Tensor, w_bar: Tensor | None, rtol: float, start: int, stop: int
    ) -> Tensor:
        w = spectrum[0]
        near = max(rtol, thresholds(w.dtype).near_rtol)
        if _touching(ties.within(w, near), start, stop).any():
            links = ties.doubtful(w, ties.rounding(w, basis[0]), rtol)
            if w_bar is not None:
                links &= ties.unlike(w, torch.nn.functional.pad(w_bar, (start, w.shape[-1] - stop)))
            warn_of_ties("eigh", "eigenvalues", _touching(links, start, stop))
        return Warn.fake(spectrum)


eigh_subset, _resolve, _warn = register(EighSubset), register(ResolveSubset), register(Warn)
