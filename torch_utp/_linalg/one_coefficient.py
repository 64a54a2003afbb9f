"""Offering a function of polynomials on ordinary tensors, the case D = 1."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from .._runtime import checks
from .._runtime.out import written_to
from .direct import direct

_P = ParamSpec("_P")
_R = TypeVar("_R")

# The arguments of these names hold coefficients, and come first.
OPERANDS = ("A", "B")

_REWORDINGS = {
    r"^The (Taylor )?coefficients of ": "Compute ",
    r"(coefficients|polynomial) (of shape )?``\(D, ": "tensor ``(",
    r"\(D, N\)": "(N,)",
    r"\(D, \*batch": "(*batch",
    r"(?<=\w)(\(t\)|\[0\])| at t = 0": "",
}
_NOTE = "This form takes ordinary tensors. What is said of series holds when `jet` runs it."


class ArgumentTypeError(TypeError, RuntimeError):
    """torch raises a RuntimeError for a bad argument, so these two are caught as one too."""


class ArgumentValueError(ValueError, RuntimeError):
    pass


_LIKE_TORCH = {TypeError: ArgumentTypeError, ValueError: ArgumentValueError}


def on_ordinary_tensors(function: Callable[_P, _R], vectors: bool = False) -> Callable[..., _R]:
    """A member of `torch_utp.linalg`. With ``vectors``, B may have a single axis.

    Like torch's own functions, it honours __torch_function__ and takes ``out``.
    """
    title = f"linalg.{function.__name__}"
    operands = [name for name in inspect.signature(function).parameters if name in OPERANDS]
    short = direct(function.__name__)

    def lifted(name: str, X: Tensor) -> Tensor:
        checks.dense(title, name, X)
        if X.dim() < (1 if vectors and name == "B" else 2):
            raise ValueError(
                f"{title}: {name} must have shape (*batch, M, N), got shape "
                f"{tuple(X.shape)}. For a single column pass {name}.reshape(-1, 1)."
            )
        return X.unsqueeze(0)

    def call(*args: Any, **kwargs: Any) -> Any:
        args = (*map(lifted, operands, args), *args[len(operands) :])
        if kwargs:
            kwargs = {
                name: lifted(name, X) if name in operands else X for name, X in kwargs.items()
            }
        result: Any = function(*args, **kwargs)
        if isinstance(result, Tensor):
            return result.squeeze(0)
        return type(result)(*[_value(X) for X in result])

    @functools.wraps(function)
    def public(*args: Any, out: Any = None, **kwargs: Any) -> Any:
        if out is not None:
            return written_to(title, out, public(*args, **kwargs))
        if short and len(args) == 1 and not kwargs and (result := short(args[0])) is not None:
            return result
        given = (*args, *kwargs.values())
        if has_torch_function(given):
            return handle_torch_function(public, given, *args, **kwargs)
        try:
            return call(*args, **kwargs)
        except (TypeError, ValueError) as error:
            if (kind := _LIKE_TORCH.get(type(error))) is None:
                raise
            raise kind(*error.args).with_traceback(error.__traceback__) from None

    signature = inspect.signature(function)
    keyword = inspect.Parameter("out", inspect.Parameter.KEYWORD_ONLY, default=None)
    public.__signature__ = signature.replace(parameters=[*signature.parameters.values(), keyword])  # type: ignore[attr-defined]
    text = inspect.getdoc(function) or ""
    for pattern, replacement in _REWORDINGS.items():
        text = re.sub(pattern, replacement, text)
    public.__doc__, public.__module__ = f"{text}\n\n{_NOTE}", "torch_utp.linalg"
    return public


def _value(X: Tensor) -> Tensor:
    """Coefficient 0. Ranks and pivots have no such axis."""
    return X.squeeze(0) if X.is_floating_point() or X.is_complex() else X
