"""Exact gradients at ties by autograd alone, for the programs that pass a test.

The program runs again on leaves of its own, with its tied factorizations cut out. Along any
direction, the true derivative is what the cotangents give in the basis that the direction picks in
each tie. So what `sweeping` finds is the gradient if it fits the cotangents in every basis. A
further run tests that in other bases. Under plain autograd the test waits for the backward pass,
and shares its sweeps.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ..._engine.peeling import wrapped
from ..._engine.value import is_inexact
from ..._runtime import torch_private as private
from .. import tie_policy
from ..batches import batch_levels, spread
from ..last_order import with_derivative
from ..watching import Seen, versions
from .derivatives import Derivative, Waiting
from .rerunning import First, Second, Setting, aside, is_plain_autograd
from .sweeping import Unfit
from .taping import Tape
from .trials import Trial

MOST_RESULTS = 4  # each is tested by itself, and for more Taylor arithmetic is quicker
_NARROWEST = 0.1  # a share of the usual bound of a near tie, below which it shrinks no more

# Runs a function of no arguments in a backward pass, as `tie_safe` does but with no test waiting.
Later = Callable[[Tape], list[Tensor]]
_Found = dict[int, tuple[list[Tensor], Derivative | Waiting]]  # by place, with the inputs


def _derivatives(
    f: Callable[[], Any],
    first: First,
    places: list[int],
    rewind: Callable[[], None],
    later: Later | None,
) -> _Found:
    """Those of the results at `places` that plain autograd would get wrong."""
    tape = first.tape = Tape(first.graph.bits) if later else None
    rewind()
    results = first.results(f, places)
    if not any(first.calls):
        raise Unfit
    trials = {k: Trial(y, first) for k, y in enumerate(results) if y.requires_grad}
    rewind()
    twins = (second := Second(first)).results(f, places)
    thorough = None
    if later and tape:
        tape.end(results)
        if tape.is_whole and not any(versions([x.leaf for x in first.inputs.values()])):
            thorough = _Once(later, tape)
    found: _Found = {}

    def judge(_: Tensor) -> None:
        for k, trial in trials.items():
            trial.compare(twins[k], second)
            inputs = [x.given for x in trial.inputs]
            if thorough and trial.may_wait():
                found[places[k]] = inputs, Waiting(trial, functools.partial(thorough, k))
            elif trial.tied and trial.test_all(private.in_dual_level()):
                sizes = first.setting.sizes
                found[places[k]] = inputs, Derivative.of(trial.pullback, trial.inputs, sizes)

    with private.OuterLayers():
        aside(results[0], judge)
    return found


class _Once:
    """The results of a tape, computed when the first one is wanted."""

    def __init__(self, later: Later, tape: Tape) -> None:
        self.later, self.tape = later, tape
        self.results: list[Tensor] = []

    def __call__(self, k: int) -> Tensor:
        self.results = self.results or self.later(self.tape)
        return self.results[k]


def _first_fit(attempt: Callable[[First], _Found], seen: Seen, setting: Setting) -> _Found | None:
    """What the first grouping of the values gives under which the program passes."""
    graded, narrowing = True, 1.0
    while True:
        first = First(seen, setting, graded, narrowing)
        try:
            return attempt(first)
        # An operator may lack a second derivative, or the test may have left its domain.
        except (Unfit, Exception):
            groupings = [call.grouping for call in first.calls if call]
        if not (graded and any(grouping.graded for grouping in groupings)):
            if narrowing < _NARROWEST or not any(x.can_narrow() for x in groupings):
                return None
            narrowing /= 4
        graded = False


def replay(
    f: Callable[[], Any],
    leaves: list[Any],
    seen: Seen,
    rewind: Callable[[], None],
    later: Later | None,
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
    depth = max((level for k in places for level in batch_levels(leaves[k])), default=0)
    sizes = {k: n for k, n in private.outer_vmaps().items() if k <= depth} if depth else {}
    if not 0 < len(places) <= MOST_RESULTS or len(sizes) < depth:
        return None

    def attempt(first: First) -> _Found:
        return _derivatives(f, first, places, rewind, None if foreign else later)

    with (
        private.OuterLayers(depth),
        torch.set_grad_enabled(True),
        tie_policy.following(tie_policy.Policy(1, smooth=True)),
    ):
        is_plain = is_plain_autograd(depth)
        found = _first_fit(attempt, seen, Setting(foreign, sizes)) if is_plain else None
        if found is None:
            return None
        values = {k: wrapped(spread(leaves[k], sizes).detach(), sizes) for k in found}
    with suppress(RuntimeError):  # forward mode needs a third derivative of each operator
        return [
            with_derivative(values[k], *found[k]) if k in found else y for k, y in enumerate(leaves)
        ]
    return None
