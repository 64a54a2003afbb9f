"""Views and assignment, without ever writing into a tensor of coefficients.

An assignment replaces the coefficients of the base with new ones, and each view takes its part
again when it is next read. So the caller's tensors stay as they were, autograd keeps what it
saved, and under `vmap` a batched value can be assigned to an unbatched one.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._series.terms import Terms
from .sharing import Sharing

Map = Callable[[Tensor], Tensor]


class Cell:
    """The coefficients of a polynomial that is not a view: as a stack, as terms, or as both."""

    stack: Tensor | None
    split: Terms | None

    def __init__(self, content: Tensor | Terms) -> None:
        self._hold(content)
        self.writes = [0]  # shared with all the views

    def _hold(self, content: Tensor | Terms) -> None:
        if isinstance(content, Terms):
            self.stack, self.split, self.count = None, content, len(content)
        else:
            self.stack, self.split, self.count = content, None, content.shape[0]

    def content(self) -> Tensor | Terms:
        """The coefficients, in a form that is at hand."""
        return self.split or self.stack  # type: ignore[return-value]

    def read(self) -> Tensor:
        content = self.content()
        if not isinstance(content, Terms):
            return content
        stack = content.stacked() if self.stack is None else self.stack
        if _is_recorded():
            self.stack = stack
        return stack

    def terms(self, sharing: Sharing | None = None) -> Terms:
        if self.split and type(self) is Cell:
            return self.split
        content = self.content()
        if isinstance(content, Terms):
            return content
        terms = Terms(content.unbind(0))
        if sharing is not None:
            terms = sharing.reduced(terms)
        if _is_recorded():
            self.split = terms
        return terms

    def write(self, content: Tensor | Terms) -> None:
        self._hold(content)
        self.writes[0] += 1

    def requires_grad(self) -> bool:
        content = self.content()
        if isinstance(content, Terms):
            return any(x is not None and x.requires_grad for x in content)
        return content.requires_grad


def _is_recorded() -> bool:
    """Whether what is computed now keeps its derivatives, and so can serve later readers."""
    return torch.is_grad_enabled() and private.forward_grad_enabled()


class ViewCell(Cell):
    """The coefficients of `view(parent)`, where `view` acts on one contiguous coefficient.

    A view either selects entries, or keeps all of them and has an `inverse`.
    """

    def __init__(
        self, content: Tensor | Terms, parent: Cell, view: Map, inverse: Map | None = None
    ) -> None:
        self._hold(content)
        self.parent, self.view, self.inverse = parent, view, inverse
        self.writes = parent.writes
        self.seen = self.writes[0]

    def content(self) -> Tensor | Terms:
        if self.seen != self.writes[0]:
            with torch.enable_grad():  # the result is kept for later readers
                whole = self.parent.read()
                if self.inverse is None:
                    self._hold(_rows(whole)[:, self._positions(whole)])
                else:
                    self._hold(self.view(whole))
            self.seen = self.writes[0]
        return super().content()

    def write(self, content: Tensor | Terms) -> None:
        coefficients = content.stacked() if isinstance(content, Terms) else content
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
