"""How a shortcut is registered."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._series.terms import Pool, Terms
from ..aliasing import has_tag, pointwise_strides
from ..cells import Cell
from ..levels import current
from ..table import Rule, add_shortcut, aten
from ..value import Taylor, wrap

R = TypeVar("R", bound=Callable[..., Terms | None])


def functions(names: str) -> list[Any]:
    """The functions of torch with these names, and the methods and properties of a tensor."""
    found = [getattr(home, name, None) for name in names.split() for home in (torch, Tensor)]
    properties: list[Any] = list(filter(inspect.isdatadescriptor, found))
    return [*filter(callable, found), *(x.__get__ for x in properties)]


def serve(
    shortcut: Rule, operators: str, names: str, *others: Any, only_functions: bool = False
) -> None:
    """Register `shortcut` for ATen operators, and for functions that come down to the first."""
    found = aten(operators)
    for op in () if only_functions else found:
        add_shortcut(shortcut, op, [op])
    if found:
        add_shortcut(shortcut, found[0], [*functions(names), *others])


def pool() -> Pool:
    sharing = current.level.sharing
    return sharing.pool if sharing else None


def on_terms(
    operators: str, names: str, *others: Any, only_functions: bool = False
) -> Callable[[R], R]:
    """Register a function of positional arguments, with `Terms` for each that varies."""

    def register(function: R) -> R:
        parameters = inspect.signature(function).parameters.values()
        counts = range(sum(p.default is p.empty for p in parameters), len(parameters) + 1)
        entrywise = any(has_tag(op, "pointwise") for op in aten(operators))

        def shortcut(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Taylor | None:
            if kwargs or len(args) not in counts:
                return None
            level = current.level
            given = [*args]
            for k, x in enumerate(args):
                if type(x) is Taylor and x._level is level:
                    given[k] = x._cell.terms(level.sharing)
            if (terms := function(*given)) is None:
                return None
            strides = pointwise_strides(args, terms.value) if entrywise else None
            return wrap(Cell(terms), level, strides)

        serve(shortcut, operators, names, *others, only_functions=only_functions)
        return function

    return register
