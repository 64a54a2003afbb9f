"""Views and assignment, without ever writing into a tensor of coefficients.

An assignment replaces the coefficients of the base with new ones, and each view takes its part
again when it is next read. So the caller's tensors stay as they were, autograd keeps what it
saved, and under `vmap` a batched value can be assigned to an unbatched one.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]


class Cell:
    """The coefficients of a polynomial that is not a view."""

    def __init__(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self.writes = [0]  # shared with all the views

    def read(self) -> Tensor:
        return self.coefficients

    def write(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self.writes[0] += 1


class ViewCell(Cell):
    """The coefficients of `view(parent)`, where `view` acts on one contiguous coefficient.

    A view either selects entries, or keeps all of them and has an `inverse`.
    """

    def __init__(
        self, coefficients: Tensor, parent: Cell, view: Map, inverse: Map | None = None
    ) -> None:
        self.coefficients = coefficients
        self.parent, self.view, self.inverse = parent, view, inverse
        self.writes = parent.writes
        self.seen = self.writes[0]

    def read(self) -> Tensor:
        if self.seen != self.writes[0]:
            whole = self.parent.read()
            with torch.enable_grad():  # the result is kept for later readers
                if self.inverse is None:
                    self.coefficients = _rows(whole)[:, self._positions(whole)]
                else:
                    self.coefficients = self.view(whole)
            self.seen = self.writes[0]
        return self.coefficients

    def write(self, coefficients: Tensor) -> None:
        if self.inverse is not None:
            self.parent.write(self.inverse(coefficients))
            return
        whole = self.parent.read()
        positions = self._positions(whole).flatten()
        updated = _rows(whole).index_copy(1, positions, _rows(coefficients))
        self.parent.write(updated.reshape(whole.shape))

    def _positions(self, whole: Tensor) -> Tensor:
        shape = whole.shape[1:]
        return self.view(torch.arange(shape.numel(), device=whole.device).view(shape))


def _rows(coefficients: Tensor) -> Tensor:
    return coefficients.reshape(coefficients.shape[0], coefficients.shape[1:].numel())
