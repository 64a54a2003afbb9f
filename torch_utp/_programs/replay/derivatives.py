"""What a `Trial` gives the caller's autograd, whose transforms may be running."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._engine.peeling import wrapped
from ..._runtime import torch_private as private
from ..._runtime.compiling import opaque
from ..batches import Sizes, spread, unwrapped
from .rerunning import Input, aside, is_close
from .sweeping import Pullback, Unfit, gradients, of_leaves
from .trials import Trial


class Derivative(NamedTuple):
    """A pullback whose tensors have the batches of `sizes`, or of their `Input`, as axes."""

    pullback: Pullback
    batches: list[Sizes]  # of each leaf
    sizes: Sizes

    @classmethod
    def of(cls, pullback: Pullback, inputs: list[Input], sizes: Sizes) -> "Derivative":
        return cls(pullback, [x.sizes for x in inputs], sizes)

    def pull(self, y_bar: Tensor) -> list[Tensor]:
        return self._run(lambda bar: self.pullback(bar[0]), [y_bar], [self.sizes], self.batches)

    def push(self, tangents: Sequence[Tensor | None]) -> Tensor:
        def sweep(tangents: Any) -> list[Tensor]:
            return [self.pullback.transposed(tangents)]

        return self._run(sweep, tangents, self.batches, [self.sizes])[0]

    def outside_vmap(self) -> tuple["Derivative", list[bool]]:
        *outer, (level, _) = self.sizes.items()
        rest = [{k: n for k, n in sizes.items() if k != level} for sizes in self.batches]
        return Derivative(self.pullback, rest, dict(outer)), [level in x for x in self.batches]

    def _run(
        self,
        sweep: Callable[[Any], list[Tensor]],
        given: Sequence[Tensor | None],
        before: list[Sizes],
        after: list[Sizes],
    ) -> list[Tensor]:
        """Operators are quicker without the transforms. Only further batches need a `vmap`."""
        present = {k: x for k, x in enumerate(given) if x is not None}

        def run(*contents: Tensor) -> list[Tensor]:
            placed = dict(zip(present, contents, strict=True))
            return aside(self.pullback.y, lambda _: sweep([*map(placed.get, range(len(given)))]))

        with private.OuterLayers():
            found = {k: n for x in present.values() for k, n in unwrapped(x)[1].items()}
            further = {k: found[k] for k in sorted(found) if k not in self.sizes}
            if not further:
                results = run(*(spread(x, before[k]) for k, x in present.items()))
                return list(map(wrapped, results, after))

            def places(own: Sizes) -> tuple[Sizes, list[int]]:
                levels = sorted(own | further)
                return {k: (own | further)[k] for k in levels}, list(map(levels.index, further))

            front, contents = list(range(len(further))), []
            for k, x in present.items():
                sizes, axes = places(before[k])
                contents.append(spread(x, sizes).movedim(axes, front))
            for _ in further:
                run = torch.func.vmap(run)
            pairs = zip(run(*contents), map(places, after), strict=True)
            return [wrapped(X.movedim(front, axes), sizes) for X, (sizes, axes) in pairs]


class Waiting:
    """A derivative under plain autograd that each backward pass tests.

    `thorough()` is its result again, with the derivative of the ways that test at once.
    """

    def __init__(self, trial: Trial, thorough: Callable[[], Tensor]) -> None:
        self.trial, self.thorough = trial, thorough
        self.fits_all = False
        self.again: Tensor | None = None

    @opaque
    def pull(self, y_bar: Tensor) -> list[Tensor]:
        trial = self.trial
        if self.again is None:
            with suppress(Unfit, Exception):  # as in `replaying`
                if private.all_plain([y_bar]):
                    return aside(y_bar, trial.gradients)
                if not self.fits_all:
                    with private.OuterLayers():
                        aside(trial.y, lambda _: trial.test_all())
                    self.fits_all = True
                return Derivative.of(trial.pullback, trial.inputs, {}).pull(y_bar)
            self.again = self._repeated()
        return of_leaves(
            aside(self.again, lambda y: gradients([(y, y_bar)], trial.leaves)), trial.leaves
        )

    def _repeated(self) -> Tensor:
        with private.OuterLayers():
            y, again = self.trial.y, self.thorough()
            if not aside(again, is_close, y, torch.finfo(y.dtype).eps ** 0.75):
                raise RuntimeError(
                    "torch_utp.tie_safe: at this tie the backward pass must repeat the function's "
                    "calls, and they now give another result. Do not change its data through "
                    "NumPy or .data, nor write to one constant through another."
                )
        return again
