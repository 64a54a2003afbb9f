"""Views, and other linear functions of one polynomial: each term goes through the call itself."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._series.terms import Terms
from ..aliasing import layout_of
from ..cells import ViewCell
from ..value import Taylor, from_terms, terms_of, varies, wrap
from .spellings import serve

_SIZES = (tuple, list, torch.Size)
_NUMBERS = {int, bool, type(None)}
_RESHAPES = {Tensor.reshape, torch.reshape, Tensor.flatten, torch.flatten}
_STRICT = {Tensor.view, torch.ops.aten.view.default}


def _has_options_only(args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
    """Whether a polynomial is followed by nothing but sizes, axes and flags."""
    for option in (*args[1:], *kwargs.values()):
        if type(option) not in _NUMBERS and not (
            type(option) in _SIZES and all(type(size) is int for size in option)
        ):
            return False
    return bool(args) and varies(args[0])


def _map(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Taylor | None:
    if not _has_options_only(args, kwargs):
        return None
    x, *rest = args
    return from_terms(terms_of(x).map(lambda term: function(term, *rest, **kwargs)))


def _viewed(function: Any, x: Taylor, rest: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    def view(whole: Tensor) -> Any:
        return function(whole, *rest, **kwargs)

    with private.without_subclass_functions(), private.without_transforms():
        if function in _RESHAPES and not x.is_contiguous():  # it may be a copy
            return None
        layout = view(source := layout_of(x))
    if layout is source:
        return x
    if isinstance(layout, Tensor):
        # The terms have strides of their own.
        terms = terms_of(x).map(
            (lambda y: y.reshape(layout.shape)) if function in _STRICT else view
        )
        return wrap(ViewCell(terms, x._cell, view), x._level, layout.stride())
    parts = terms_of(x).map(view)
    return type(layout)(
        wrap(
            ViewCell(
                Terms([None if part is None else part[i] for part in parts]),
                x._cell,
                lambda whole, i=i: view(whole)[i],  # type: ignore[misc]
            ),
            x._level,
            piece.stride(),
        )
        for i, piece in enumerate(layout)
    )


def _view(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return _viewed(function, args[0], args[1:], kwargs) if _has_options_only(args, kwargs) else None


def _is_basic(index: Any) -> bool:
    if type(index) is slice:
        return {type(index.start), type(index.stop), type(index.step)} <= _NUMBERS
    return type(index) is int or index is None or index is Ellipsis


def _index(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    x, index = args
    if varies(x) and all(map(_is_basic, index if type(index) is tuple else (index,))):
        return _viewed(function, x, (index,), kwargs)
    return None


def _same_dtype(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Taylor | None:
    with private.without_subclass_functions():
        return args[0] if len(args) == 2 and not kwargs and args[1] is args[0].dtype else None


for _operators, _names in {
    "view.default": "view reshape flatten unflatten",
    "transpose.int": "transpose mT",
    "t.default": "t",
    "permute.default": "permute movedim T",
    "unsqueeze.default": "unsqueeze",
    "squeeze.dim squeeze.dims squeeze.default": "squeeze",
    "expand.default": "expand",
    "diagonal.default": "diagonal",
    "select.int": "select",
    "slice.Tensor": "narrow",
    "unbind.int": "unbind",
    "split.Tensor": "chunk",
}.items():
    serve(_view, _operators, _names)

for _operators, _names in {
    "sum.dim_IntList sum.default": "sum",
    "mean.dim mean.default": "mean",
    "cumsum.default": "cumsum",
    "trace.default": "trace",
    "roll.default": "roll",
    "tril.default": "tril",
    "triu.default": "triu",
}.items():
    serve(_map, _operators, _names)


def _unsafe_view(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Taylor | None:
    return _map(Tensor.reshape, args, kwargs)


serve(_unsafe_view, "_unsafe_view.default", "")
serve(_index, "slice.Tensor", "__getitem__", only_functions=True)
serve(_same_dtype, "_to_copy.default", "to", only_functions=True)
