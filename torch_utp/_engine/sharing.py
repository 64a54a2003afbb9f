"""What the directions of a driver have in common, while they run as one batch of `vmap`.

They start at one point, so they share coefficient 0. And coefficient 2 of a smooth step is linear
in coefficient 2 of its arguments, with a factor that the directions share. So where only the mean
of coefficient 2 is wanted, as for a Laplacian, it may be replaced by its mean at any step. That is
the collapsed Taylor mode of Dangel and others. No rule has to know: each direction still has a
whole series.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from torch import Tensor

from .._runtime import torch_private as private
from .._series.terms import Pool, Terms
from . import compiled
from .peeling import peeled, wrapped


class NotShared(BaseException):
    """Ends a run that has pooled its directions, at a step which needs them apart."""


# It returns the results that differ between directions, and those that do not.
Step = Callable[..., tuple[list[Tensor], list[Tensor]] | None]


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
        return found[1][0] if found else self(a * b)

    def beneath(
        self, step: Step, own: list[Tensor], shared: list[Tensor]
    ) -> tuple[list[Tensor], list[Tensor]] | None:
        """`step(axis, *own, *shared)` on the tensors inside all `vmap`s, or None.

        All have one shape, but only the `own` ones differ between directions, and have those at
        `axis`.
        """
        batch = self.batch
        whole, axis = private.unwrap_batch(own[0], batch)
        if axis is None or not compiled.AVAILABLE or private.in_dual_level():
            return None
        wholes = [whole]
        for x in own[1:]:
            whole, other = private.unwrap_batch(x, batch)
            if other != axis:
                return None
            wholes.append(whole)
        wholes, levels = peeled(wholes + shared)
        if max(levels, default=0) >= batch or not compiled.are_plain(wholes, alike=len(own)):
            return None
        with private.without_transforms():
            results = step(axis + len(levels), *wholes) if wholes[0].numel() else None
        if results is None:
            return None
        self.collapsed = True
        each = [private.wrap_batch(wrapped(y, levels), axis, batch) for y in results[0]]
        return each, [wrapped(y, levels) for y in results[1]]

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
