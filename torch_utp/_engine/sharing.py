"""What the directions of a driver have in common, while they run as one batch of `vmap`.

They start at one point, so they share coefficient 0. And coefficient 2 of a smooth step is linear
in coefficient 2 of its arguments, with a factor that the directions share. So where only the mean
of coefficient 2 is wanted, as for a Laplacian, it may be replaced by its mean at any step. That is
the collapsed Taylor mode of Dangel and others. No rule has to know: each direction still has a
whole series.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from torch import Tensor

from .._runtime import torch_private as private
from .._series.terms import Pool, Terms
from . import compiled


class NotShared(BaseException):
    """Ends a run that has pooled its directions, at a step which needs them apart."""


Step = Callable[..., Sequence[Tensor] | None]


def _beneath(
    step: Step, own: Sequence[Tensor], axis: int, shared: Sequence[Tensor]
) -> Sequence[Tensor] | None:
    """The directions are at `axis`. Each outer `vmap` becomes a further axis in front."""
    level = max(map(private.transform_level, (*own, *shared)))
    if level == -1:
        fits = own[0].numel() and compiled.are_plain(own) and not private.in_dual_level()
        if not (fits and (not shared or compiled.are_plain(shared))):
            return None
        with private.without_transforms():
            return step(axis, *own, *shared)
    pairs = [private.unwrap_batch(x, level) for x in (*own, *shared)]
    if not (sizes := [x.shape[place] for x, place in pairs if place is not None]):
        return None  # another transform
    wholes = [
        x.expand(sizes[0], *x.shape) if place is None else x.movedim(place, 0) if place else x
        for x, place in pairs
    ]
    results = _beneath(step, wholes[: len(own)], axis + 1, wholes[len(own) :])
    return results and [private.wrap_batch(y, 0, level) for y in results]


class Sharing:
    def __init__(self, witness: Tensor, collapses: bool) -> None:
        self.batch = private.transform_level(witness)
        self.collapses = collapses
        self.active, self.collapsed = True, False

    @property
    def pool(self) -> Pool:
        return self if self.collapses and self.active else None

    def of_product(self, a: Tensor, b: Tensor) -> Tensor:
        found = self.beneath(compiled.mean_of_product, [a, b], [])
        return found[0] if found else self(a * b)

    def beneath(self, step: Step, own: list[Tensor], shared: list[Tensor]) -> list[Tensor] | None:
        """`step(axis, *own, *shared)` on the tensors inside all `vmap`s, or None.

        All have one shape, but only the `own` ones differ between directions, and have those at
        `axis`. A result may be of either kind.
        """
        wholes, axes = zip(*[private.unwrap_batch(x, self.batch) for x in own], strict=True)
        if (axis := axes[0]) is None or axis != axes[-1] or not compiled.AVAILABLE:
            return None
        if any(private.transform_level(x) >= self.batch for x in shared):
            return None
        if (results := _beneath(step, wholes, axis, shared)) is None:
            return None
        self.collapsed, ndim = True, own[0].ndim
        return [private.wrap_batch(y, axis, self.batch) if y.ndim > ndim else y for y in results]

    def __call__(self, x: Tensor) -> Tensor:
        whole, axis = private.unwrap_batch(x, self.batch)
        if axis is None:
            return x
        self.collapsed = True
        return whole.mean(axis)

    def reduced(self, terms: Terms) -> Terms:
        """The terms of a stack of coefficients, without the repeats."""
        if not self.active:
            return terms
        whole, axis = private.unwrap_batch(terms.value, self.batch)
        value = terms.value if axis is None else whole.select(axis, 0)
        if self.collapses and len(terms) > 2 and (top := terms[2]) is not None:
            return Terms((value, terms[1], self(top)))
        return Terms((value, *terms[1:]))

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """For a step at a point where it is not smooth, though the whole program may be."""
        if self.collapsed:
            raise NotShared
        before, self.active = self.active, False
        try:
            yield
        finally:
            self.active = before
