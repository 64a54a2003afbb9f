"""The value that `jet` passes to a function."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, final

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.compatibility import JET
from .._series.arithmetic import constant
from .._series.terms import Terms
from .cells import Cell
from .levels import Level, current

_ATOMS = {int, float, bool, str, slice, type(None)}


@final
class Taylor(Tensor):
    """A tensor whose entries are polynomials in t, truncated after D coefficients.

    `Taylor(coefficients)` takes a real or complex tensor of shape `(D, *shape)`, and acts as a
    tensor of shape `shape` in torch's functions, methods and operators. Comparisons and `bool`
    read coefficient 0. Assignment changes the polynomial and its views, never the tensor that it
    was made from. Inside a function that `jet` is running, t is the variable of that call.
    """

    _cell: Cell
    _level: Level
    _on_function: ClassVar[Callable[..., Any]]
    _on_operator: ClassVar[Callable[..., Any]]

    def __new__(cls, coefficients: Tensor) -> "Taylor":
        if JET.unproven:
            JET.require()
        check_coefficients(coefficients)
        return wrap(Cell(coefficients), current.level)

    def __init__(self, coefficients: Tensor) -> None:
        pass

    @property
    def coefficients(self) -> Tensor:
        """The tensor of shape `(D, *shape)` whose item d is the coefficient of `t**d`."""
        return self._cell.read()

    def __repr__(self, *, tensor_contents: Any = None) -> str:  # type: ignore[override]
        coefficients = self.coefficients
        body = repr(coefficients).replace("\n", "\n" + " " * len("Taylor("))
        return f"Taylor({body}, order={len(coefficients) - 1})"

    def __format__(self, format_spec: str) -> str:
        if format_spec:
            raise TypeError("A Taylor value is not one number. Format x.detach() for its value.")
        return repr(self)

    def __deepcopy__(self, memo: Any) -> "Taylor":
        return wrap(Cell(self.coefficients.clone()), self._level)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return Taylor, (self.coefficients,)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return Taylor._on_function(func, args, kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return Taylor._on_operator(func, args, kwargs or {})


def wrap(cell: Cell, level: Level, strides: Sequence[int] | None = None) -> Taylor:
    """A polynomial on `cell`. Its `strides` decide, as in torch, whether a reshape is a view."""
    data: Any = cell.split[0] if cell.split else cell.stack
    shape = data.shape if cell.split else data.shape[1:]
    value = private.make_wrapper(Taylor, shape, strides, dtype=data.dtype, device=data.device)
    value._cell, value._level = cell, level
    return value


def check_coefficients(coefficients: Any) -> None:
    if not isinstance(coefficients, Tensor):
        raise TypeError(
            f"Taylor coefficients must be a tensor of shape (D, *shape), not a "
            f"{type(coefficients).__name__}. Build one with torch_utp.taylor(x0, x1, ...)."
        )
    if not is_inexact(coefficients.dtype):
        raise TypeError(
            f"Taylor coefficients must be floating point or complex, not {coefficients.dtype}. "
            "Convert them, or let the function close over a tensor that is not to vary."
        )
    if coefficients.ndim == 0 or coefficients.shape[0] == 0:
        raise ValueError(
            f"Taylor coefficients must have shape (D, *shape) with D >= 1, not "
            f"{tuple(coefficients.shape)}. Build them with torch_utp.taylor(x0, x1, ...)."
        )


def is_inexact(dtype: torch.dtype) -> bool:
    return dtype.is_floating_point or dtype.is_complex


def varies(value: Any) -> bool:
    """Whether `value` is a polynomial in the current variable, rather than a constant."""
    return type(value) is Taylor and value._level is current.level


def series(value: Any, D: int) -> Tensor:
    """The D coefficients of a polynomial, or of a constant tensor."""
    if varies(value):
        return value.coefficients
    return constant(value, D)


def base_point(value: Any) -> Any:
    """Coefficient 0 of a polynomial; a constant as it is."""
    if not varies(value):
        return value
    return value._cell.content()[0]


def terms_of(value: Taylor) -> Terms:
    """The coefficients one by one. Zeros that are known are None."""
    return value._cell.terms(value._level.sharing)


def from_terms(terms: Terms) -> Taylor:
    return wrap(Cell(terms), current.level)


def map_tensors(function: Callable[[Any], Any], value: Any) -> Any:
    """Apply `function` to the tensors in nested tuples and lists, which keep their types."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, (tuple, list)) and not isinstance(value, torch.Size):
        items = [x if type(x) in _ATOMS else map_tensors(function, x) for x in value]
        return getattr(value, "_make", type(value))(items)
    return value


def polynomials_in(values: Any) -> list[Taylor]:
    """The `Taylor` values in nested tuples and lists."""
    found = []
    for value in values:
        if type(value) is Taylor:
            found.append(value)
        elif isinstance(value, (tuple, list)):
            found += polynomials_in(value)
    return found
