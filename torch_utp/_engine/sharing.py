"""What the directions of a driver have in common, while they run as one batch of `vmap`.

They start at one point, so they share coefficient 0. And coefficient 2 of a smooth step is linear
in coefficient 2 of its arguments, with a factor that the directions share. So where only the mean
of coefficient 2 is wanted, as for a Laplacian, it may be replaced by its mean at any step. That is
the collapsed Taylor mode of Dangel and others. No rule has to know: each direction still has a
whole series.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from torch import Tensor

from .._runtime import torch_private as private
from .._series.terms import Pool, Terms


class NotShared(BaseException):
    """Ends a run that has pooled its directions, at a step which needs them apart."""


class Sharing:
    def __init__(self, witness: Tensor, collapses: bool) -> None:
        self.batch = private.transform_level(witness)
        self.collapses = collapses
        self.active, self.collapsed = True, False

    @property
    def pool(self) -> Pool:
        return self._mean if self.collapses and self.active else None

    def _mean(self, x: Tensor) -> Tensor:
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
            return Terms((value, terms[1], self._mean(top)))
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
