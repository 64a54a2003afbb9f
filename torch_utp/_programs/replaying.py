"""Exact gradients at ties by autograd alone, for the programs that pass a test.

The program runs again on leaves of its own, with its tied factorizations cut out. Along any
direction, the true derivative is what the cotangents give in the basis that the direction picks in
each tie. So what `sweeping` finds is the gradient if it fits the cotangents in every basis. A
further run tests that in other bases, for a cotangent without a pattern.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._engine.levels import innermost
from .._engine.value import is_inexact
from .._runtime import torch_private as private
from . import sweeping, tie_policy
from .cutting import Cut
from .judging import Directions
from .last_order import with_derivative
from .rerunning import First, Second, aside, is_close, is_plain_autograd
from .sweeping import Unfit, of_leaves
from .tracking import is_mapped
from .watching import Seen

_R = TypeVar("_R")

MOST_RESULTS = 4  # each is tested by itself, and for more Taylor arithmetic is quicker
_NARROWEST = 0.1  # a share of the usual bound of a near tie, below which it shrinks no more


@functools.lru_cache(maxsize=64)
def _small_cotangent(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return Directions()(torch.empty(shape, dtype=dtype, device=device))


class _Trial:
    """What the first run gives for one result y, and a cotangent without a pattern."""

    def __init__(self, y: Tensor, run: First) -> None:
        self.layers, bits = run.graph.route(y)
        cuts = {cut for layer in self.layers for cut in layer}
        self.tied = [call for call in run.calls if call and call.cut in cuts]
        used = [pair for pair in run.inputs.values() if run.graph.bits[id(pair[1])] & bits]
        self.inputs, self.leaves = [x for x, _ in used], [leaf for _, leaf in used]
        small = y.numel() < 1000
        self.y_bar = _small_cotangent(y.shape, y.dtype, y.device) if small else Directions()(y)
        self.pullback = sweeping.Pullback(y, self.layers, self.leaves)
        self.bars, self.A_bars = self.pullback.to_matrices(self.y_bar)
        for cut, grouping, _, _ in self.tied:
            if grouping.is_fine and not cut.may_divide_outside(*self._of(cut)):
                raise Unfit

    def _of(self, cut: Cut) -> tuple[Tensor, list[Tensor]]:
        return self.A_bars[cut], of_leaves(self.bars, cut.vectors)

    def test(self, y: Tensor, twins: dict[Cut, Cut]) -> bool:
        """Raises `Unfit` unless the second run, whose result is y, agrees.

        Returns False if plain autograd is as good, for that has higher derivatives too.
        """
        if not self.tied:
            return False
        later = [(twins[cut].matrix, self.A_bars[cut]) for cuts in self.layers[1:] for cut in cuts]
        parts = {cut: [twins[cut].w, *twins[cut].vectors] for cut in self.A_bars}
        rests = [call.rest for call in self.tied if call.rest is not None]
        leaves = [*self.leaves, *rests, *(X for own in parts.values() for X in own)]
        bars = sweeping.gradients([(y, self.y_bar), *later], leaves)
        for cut, own in parts.items():
            w_bar, *V_bars = of_leaves(bars, own)
            if not twins[cut].fits(self.A_bars[cut], w_bar, V_bars):
                raise Unfit
        direct = [x for x in self.leaves if id(x) in bars or id(x) in self.bars]
        agree = all(map(is_close, of_leaves(bars, direct), of_leaves(self.bars, direct)))
        if not agree or any(bar.any() for bar in of_leaves(bars, rests)):
            raise Unfit
        return not all(
            grouping.is_apart() and cut.may_divide_inside(*self._of(cut))
            for cut, grouping, _, _ in self.tied
        )


class _Derivative:
    """A `Pullback` for the caller, whose transforms may be running."""

    def __init__(self, pullback: sweeping.Pullback) -> None:
        self.pullback = pullback

    def pull(self, y_bar: Tensor) -> list[Tensor]:
        return self._run(lambda bar: self.pullback(bar[0]), [y_bar])

    def push(self, tangents: Sequence[Tensor | None]) -> Tensor:
        return self._run(self.pullback.transposed, tangents)

    def _run(self, sweep: Callable[[Any], _R], given: Sequence[Tensor | None]) -> _R:
        """Operators are quicker without the transforms, which only a batch needs."""
        present = [x for x in given if x is not None]
        if not any(map(private.is_wrapped, present)) or any(map(is_mapped, present)):
            return aside(self.pullback.y, lambda _: sweep(given))
        with private.with_layers([]):
            contents = [x if x is None else innermost(x).detach() for x in given]
            return aside(self.pullback.y, lambda _: sweep(contents))


def _trials(
    f: Callable[[], Any], first: First, places: list[int], rewind: Callable[[], None]
) -> dict[int, _Trial]:
    """Those of the results at `places` that plain autograd would get wrong."""
    rewind()
    results = first.results(f)
    if not any(first.calls):
        raise Unfit
    trials = {k: aside(results[k], _Trial, first) for k in places if results[k].requires_grad}
    rewind()
    second = Second(first)
    results = second.results(f)
    return {k: trial for k, trial in trials.items() if aside(results[k], trial.test, second.twins)}


def _first_fit(
    f: Callable[[], Any], places: list[int], seen: Seen, foreign: bool, rewind: Callable[[], None]
) -> dict[int, _Trial] | None:
    """The trials with the first grouping of the values under which `f` passes."""
    graded, narrowing = True, 1.0
    while True:
        first = First(seen, foreign, graded, narrowing)
        try:
            return _trials(f, first, places, rewind)
        # An operator may lack a second derivative, or the test may have left its domain.
        except (Unfit, Exception):
            groupings = [call.grouping for call in first.calls if call]
        if not (graded and any(grouping.graded for grouping in groupings)):
            if narrowing < _NARROWEST or not any(x.can_narrow() for x in groupings):
                return None
            narrowing /= 4
        graded = False


def replay(
    f: Callable[[], Any], leaves: list[Any], seen: Seen, rewind: Callable[[], None]
) -> list[Any] | None:
    """The `leaves` of what `f` has returned, with exact derivatives. None if `f` fails the test."""
    foreign = private.transforms_active() or private.in_dual_level()
    places = [
        k
        for k, y in enumerate(leaves)
        if isinstance(y, Tensor)
        and y.numel()
        and (y.requires_grad or (foreign and is_inexact(y.dtype)))
    ]
    if not 0 < len(places) <= MOST_RESULTS or any(is_mapped(leaves[k]) for k in places):
        return None
    with (
        private.with_layers([]) if foreign else nullcontext(),
        torch.enable_grad(),
        tie_policy.following(tie_policy.Policy(1, smooth=True)),
    ):
        trials = _first_fit(f, places, seen, foreign, rewind) if is_plain_autograd() else None
    if trials is None:
        return None
    with suppress(RuntimeError):  # forward mode needs a third derivative of each operator
        return [
            with_derivative(y, trials[k].inputs, _Derivative(trials[k].pullback))
            if k in trials
            else y
            for k, y in enumerate(leaves)
        ]
    return None
