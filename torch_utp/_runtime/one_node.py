"""Taking an ``_ex`` form on a GPU past Dynamo, which cannot follow a deferral.

Dynamo records the call as one composite operator. The next stage of the compiler runs its Python
code, and so records the final twins of the operators inside. Exported programs hold neither.
"""

import ast
import functools
import operator
import threading
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from . import torch_private as private
from .compiling import opaque, protect_tangents
from .deferral import final_if
from .passes import can_defer

_P = ParamSpec("_P")
_R = TypeVar("_R")


class _Node(threading.local):
    is_running = False


_node = _Node()
_functions: dict[str, Callable[..., Any]] = {}


def is_inside() -> bool:
    """Whether the caller was reached through such a node."""
    return _node.is_running


def _word(value: Any) -> str | None:
    """An argument in the text of a call. Tensors and floats come beside it."""
    if isinstance(value, Tensor | float):
        return "tensor" if isinstance(value, Tensor) else "float"
    if value is None or isinstance(value, bool | str):
        return repr(value)
    return str(operator.index(value)) if isinstance(value, int) else None


@opaque
def _run(tensors: Sequence[Tensor], floats: Sequence[float], name: str, text: str) -> list[Tensor]:
    beside = {"tensor": iter(tensors), "float": iter(floats)}

    def value(node: ast.expr) -> Any:
        return next(beside[node.id]) if isinstance(node, ast.Name) else ast.literal_eval(node)

    call: Any = ast.parse(f"f({text})", mode="eval").body
    args = [value(node) for node in call.args]
    before, _node.is_running = _node.is_running, True
    try:
        return list(_functions[name](*args, **{x.arg: value(x.value) for x in call.keywords}))
    finally:
        _node.is_running = before


_library = torch.library.Library("torch_utp", "FRAGMENT")
_library.define(
    "lenient(Tensor[] tensors, float[] floats, str name, str text) -> Tensor[]",
    tags=(torch.Tag.pt2_compliant_tag,),
)
for _key in ("CompositeImplicitAutograd", private.BEFORE_TRANSFORMS):
    _library.impl("lenient", _run, _key)
_lenient = torch.ops.torch_utp.lenient.default


def one_node(
    function: Callable[_P, _R], inside: Callable[..., Any] | None = None
) -> Callable[_P, _R]:
    """For a function that returns a named tuple. The node runs it, or ``inside`` in its place."""
    name, result = function.__name__, function.__annotations__["return"]
    _functions[name] = inside or function

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if not torch.compiler.is_dynamo_compiling() or torch.compiler.is_exporting():
            return function(*args, **kwargs)
        values = *args, *kwargs.values()
        tensors, words = [X for X in values if isinstance(X, Tensor)], [_word(x) for x in values]
        if not tensors or tensors[0].is_cpu or None in words:
            return function(*args, **kwargs)
        keys = [""] * len(args) + [f"{key}=" for key in kwargs]
        text = ", ".join([f"{key}{word}" for key, word in zip(keys, words, strict=True)])
        protect_tangents()
        results: _R = result(
            *_lenient(tensors, [x for x in values if isinstance(x, float)], name, text)
        )
        return results

    return call


def one_final_node(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """`one_node`, for a function of A whose operators give ``info`` without a deferral."""

    def inside(A: Tensor, *args: Any, **kwargs: Any) -> Any:
        with final_if(can_defer(A)):
            return function(A, *args, **kwargs)  # type: ignore[arg-type]

    return one_node(function, inside)
