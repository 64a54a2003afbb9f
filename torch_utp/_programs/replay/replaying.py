"""Exact gradients at ties by autograd alone, for the programs that pass a test.

The program runs again on leaves of its own, with its tied factorizations cut out. Along any
direction, the true derivative is what the cotangents give in the basis that the direction picks in
each tie. So what `sweeping` finds is the gradient if it fits the cotangents in every basis. A
further run tests that in other bases. Under plain autograd the test waits for the backward pass,
and shares its sweeps.
"""

import functools
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import torch
from torch import Tensor

from ..._engine.peeling import wrapped
from ..._engine.value import is_inexact
from ..._runtime import torch_private as private
from .. import tie_policy
from ..batches import batch_levels, spread
from ..last_order import with_derivative
from ..rewinding import Rewinder
from ..watching import Seen, versions
from .derivatives import Derivative, Waiting
from .rerunning import First, Second, Setting, aside, is_plain_autograd
from .sweeping import Unfit
from .taping import Tape
from .trials import Trial, Twins

MOST_RESULTS = 4  # each is tested by itself, and for more Taylor arithmetic is quicker
_NARROWEST = 0.1  # a share of the usual bound of a near tie, below which it shrinks no more

AtOnce = Callable[[Tape], list[Tensor]]  # `tie_safe` for a backward pass whose test has failed
_Found = dict[int, tuple[list[Tensor], Derivative | Waiting]]  # by result, with the inputs
_SMOOTH = functools.partial(tie_policy.Policy, 1, smooth=True)


class _Later:
    """What a backward pass may do with a tape."""

    def __init__(self, tape: Tape, at_once: AtOnce) -> None:
        self.tape, self.at_once = tape, at_once
        self.results: list[Tensor] = []

    def run(self, mode: Second) -> list[Tensor]:
        with self.tape.as_recorded(), tie_policy.following(_SMOOTH()):
            return mode.results(self.tape, range(len(self.tape.results)))

    def thorough(self, k: int) -> Tensor:
        if not self.results:
            with self.tape.as_recorded():
                self.results = self.at_once(self.tape)
        return self.results[k]


def _derivatives(
    run: Callable[[First | Second], list[Tensor]], first: First, at_once: AtOnce | None
) -> _Found:
    """Those of the results that plain autograd would get wrong."""
    results = run(first)
    if not any(first.calls):
        raise Unfit
    trials = [Trial(k, y, first) for k, y in enumerate(results) if y.requires_grad]
    twins, later = Twins(first, run), None
    if at_once and (tape := first.tape) and not first.graph.has_custom:
        tape.end(results)
        if tape.is_whole and not any(versions([x.leaf for x in first.inputs.values()])):
            later = _Later(tape, at_once)
    found: _Found = {}

    def judge(_: Tensor) -> None:
        for trial in trials:
            trial.twins, inputs = twins, [x.given for x in trial.inputs]
            if later and trial.may_wait():
                found[trial.k] = inputs, Waiting(trial, functools.partial(later.thorough, trial.k))
            elif trial.tied and trial.test_all(private.in_dual_level()):
                found[trial.k] = inputs, Derivative.of(trial.pullback, trial.inputs, first.sizes)

    aside(results[0], judge)
    if later:
        twins.run = later.run
    return found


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
    rewind: Rewinder,
    at_once: AtOnce | None,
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
    if not 0 < len(places) <= MOST_RESULTS:
        return None
    levels = {level for k in places for level in batch_levels(leaves[k])}
    sizes = {k: n for k, n in private.vmaps().items() if k in levels} if levels else {}
    layers = private.only_vmaps(max(levels)) if levels else []

    def run(mode: First | Second) -> list[Tensor]:
        rewind()
        with private.with_layers(layers) if layers else nullcontext():
            return mode.results(f, places)

    def attempt(first: First) -> _Found:
        first.tape = Tape(first.graph.bits, rewind) if at_once and not foreign else None
        return _derivatives(run, first, at_once)

    with (
        private.outside_checkpoints() if private.saving_is_hooked() else nullcontext(),
        private.OuterLayers(),
        torch.set_grad_enabled(True),
        tie_policy.following(_SMOOTH()),
    ):
        found = _first_fit(attempt, seen, Setting(foreign, sizes)) if is_plain_autograd(0) else None
        if found is None:
            return None
        values = {k: wrapped(spread(leaves[places[k]], sizes).detach(), sizes) for k in found}
    exact = list(leaves)
    with suppress(RuntimeError):  # forward mode needs a third derivative of each operator
        for k, y in values.items():
            exact[places[k]] = with_derivative(y, *found[k])
        return exact
    return None
