"""Entrywise recurrences and their backward passes as one compiled pass each, on the CPU.

Each function here is its namesake of `_series/terms.py`, and calls that wherever the kernels cannot
serve: on other devices, in a trace, in forward mode, and under `torch.func` beyond `vmap`.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.backends import cpu
from ..._series import terms as series
from ..._series.terms import Equation, Pool, Term, Terms
from .. import compiled
from ..compiled import are_plain
from ..peeling import peeled, wrapped
from ..sharing import Sharing

_FEWEST_TERMS = 3  # below, torch's own operators take no more passes
_PRODUCT = Equation(-1, torch.clone)


def solve(equation: Equation, X: Terms, pool: Pool) -> Terms:
    if not _is_long(X):
        return series.solve(equation, X, pool)
    if isinstance(pool, Sharing):
        value, slope, top = cast("Any", X)
        step = partial(compiled.collapse, equation)
        if found := pool.beneath(step, [slope], [value] if top is None else [value, top]):
            (slope,), (value, top) = found
            return Terms((value, slope, top))
    elif fused := _fused(equation, X):
        return Terms(fused)
    return series.solve(equation, X, pool)


def multiply(X: Terms, Y: Terms, pool: Pool) -> Terms:
    """X and Y have one dtype and device."""
    alike = pool is None and _is_long(X) and _is_long(Y) and X.value.shape == Y.value.shape
    fused = _fused(_PRODUCT, X + Y) if alike and _is_full(X, Y) else None
    if fused is not None:
        return Terms(fused)
    return series.square(X, pool) if X is Y else series.multiply(X, Y, pool)


def square(X: Terms, pool: Pool) -> Terms:
    return multiply(X, X, pool)


def _is_long(X: Terms) -> bool:
    return compiled.AVAILABLE and len(X) >= _FEWEST_TERMS and X[1] is not None


def _is_full(X: Terms, Y: Terms) -> bool:
    """Whether the product has no top term that is known to be zero."""
    return any(x is not None and y is not None for x, y in zip(X, reversed(Y), strict=True))


def _fused(equation: Equation, terms: Sequence[Term]) -> Sequence[Tensor] | None:
    """The result, with each `vmap` as one more axis. None if the kernels cannot give it."""
    # Directions that share their value are left to torch, which does not repeat it.
    wholes, levels = peeled([x for x in terms if x is not None], by_first=True)
    if private.in_dual_level() or not are_plain(wholes):
        return None
    if levels:
        terms = [x if x is None else wholes.pop(0) for x in terms]
    if torch.is_grad_enabled() and private.any_requires_grad(*terms):
        results = compiled.apply(_Step, equation, *terms)
    else:
        with private.without_transforms():
            results = _step(equation, terms)[0]
    return [wrapped(y, levels) for y in results] if levels else results


def _run(
    equation: Equation, wanted: Sequence[bool], like: Tensor, *operands: Sequence[Term]
) -> list[Term]:
    """The results that are wanted. The operands are those of csrc/entrywise."""
    dense = [[x if x is None else x.contiguous() for x in terms] for terms in operands]
    results = [
        torch.empty_like(like, memory_format=torch.contiguous_format) if is_wanted else None
        for is_wanted in wanted
    ]
    x, other, bar, out = ([0 if y is None else y.data_ptr() for y in Y] for Y in (*dense, results))
    kind, _, _, a, b, c = equation
    if size := like.nbytes:
        sizes = len(out), bool(bar), size, like.dtype is torch.float64
        compiled.module.run(kind, a, b, c, x, other, bar, out, *sizes, cpu._threads())
    return results


def _step(equation: Equation, terms: Sequence[Any]) -> tuple[list[Any], Sequence[Term]]:
    """The terms of the result, and what the backward pass needs besides the arguments."""
    x = terms[0]
    if equation is _PRODUCT:
        D = len(terms) // 2
        return _run(equation, [True] * D, x, terms[:D], terms[D:], ()), ()
    value = equation.value(x)
    start = value, equation.slope and equation.slope(x, value)
    wanted = [k > 0 for k in range(len(terms))]
    return [value, *_run(equation, wanted, x, (None, *terms[1:]), start, ())[1:]], start


class _Step(private.Function):
    """Takes an equation and the terms of its argument, or `_PRODUCT` and those of two factors."""

    @staticmethod
    def forward(ctx: Any, equation: Equation, *terms: Any) -> tuple[Term, ...]:
        results, start = _step(equation, terms)
        ctx.equation = equation
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*terms, *start)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *bars: Term) -> tuple[Term, ...]:
        equation, saved, D = ctx.equation, ctx.saved_tensors, len(bars)
        X, other = saved[:D], saved[D:]
        top = max((k for k, bar in enumerate(bars) if bar is not None), default=-1)
        wanted = [need and k % D <= top for k, need in enumerate(ctx.needs_input_grad[1:])]
        if torch.is_grad_enabled() or private.in_dual_level() or not are_plain((*saved, *bars)):
            slopes = (other, X) if equation is _PRODUCT else series.lift(equation, Terms(X), D)[1:]
            return None, *(
                series.correlate(bars, slopes[k // D], k % D) if is_wanted else None
                for k, is_wanted in enumerate(wanted)
            )
        if equation is not _PRODUCT:
            return None, *_run(equation, wanted, X[0], (None, *X[1:]), other, bars)
        left = _run(equation, wanted[:D], X[0], (), other, bars)
        return None, *left, *_run(equation, wanted[D:], X[0], (), X, bars)
