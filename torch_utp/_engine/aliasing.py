"""Gives the results of rules, which are pure, the aliasing that torch's operators have."""

from functools import cache
from typing import Any

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.torch_private import OpOverload
from .._series.terms import Terms
from .cells import Cell, ViewCell
from .value import Taylor, series, varies, wrap

_aten = torch.ops.aten

# Views that reinterpret all entries. Each is given with its inverse, on whole coefficient tensors.
_REINTERPRETATIONS = {
    private.CONJ: (torch.conj, torch.conj),
    _aten.view_as_real: (
        lambda z: torch.view_as_real(z.resolve_conj()),
        lambda x: torch.complex(x[..., 0], x[..., 1]),
    ),
    _aten.view_as_complex: (
        lambda x: torch.complex(x[..., 0], x[..., 1]),
        lambda z: torch.view_as_real(z.resolve_conj()),
    ),
}


@cache
def has_tag(op: OpOverload, tag: str) -> bool:
    return getattr(torch.Tag, tag) in op.tags


@cache
def functional_form(op: OpOverload) -> OpOverload | None:
    """`add` for `add_`, with the same arguments; None if `op` is not in place, or has no such."""
    name = op.overloadpacket.__name__
    if not (private.schema(op).is_mutable and name.endswith("_")):
        return None
    packet = getattr(getattr(torch.ops, op.namespace), name[:-1], None)
    wanted = [str(argument.type) for argument in private.schema(op).arguments]
    for overload in packet.overloads() if packet is not None else ():
        candidate = getattr(packet, overload)
        if [str(argument.type) for argument in private.schema(candidate).arguments] == wanted:
            return candidate
    return None


def with_defaults(op: OpOverload, functional: OpOverload, args: Any) -> Any:
    """The arguments of an in-place `op`, with the defaults that its functional form lacks."""
    pairs = zip(private.schema(op).arguments, private.schema(functional).arguments, strict=True)
    rest = list(pairs)[len(args) :]
    lacking = (x for x, y in rest if not (y.kwarg_only or y.has_default_value()))
    return *args, *(x.default_value for x in lacking)


def own_result(op: OpOverload, args: Any, kwargs: dict[str, Any], result: Any) -> Taylor:
    """`result` without any tie to the arguments, in the layout that torch would give it."""
    strides = None
    if op is private.TO_COPY or has_tag(op, "pointwise"):
        strides = pointwise_strides(args, result, kwargs.get("memory_format"))
    return wrap(Cell(result._cell.content()), result._level, strides)


def pointwise_strides(
    args: Any, result: Tensor, layout: torch.memory_format | None = None
) -> tuple[int, ...] | None:
    """The strides that torch gives an entrywise result, or None if it is contiguous."""
    with private.without_subclass_functions():
        shape = result.shape
        for model in args:
            if isinstance(model, Tensor) and model.shape == shape:
                break
        else:
            model = result
        if layout is None and (model is result or model.is_contiguous()):
            return None
        with private.without_transforms():
            return torch.empty_like(layout_of(model), memory_format=layout).stride()


def layout_of(value: Tensor) -> Tensor:
    """A tensor without data, on which torch works out the strides of a result."""
    return torch.empty_strided(value.shape, value.stride(), dtype=value.dtype, device="meta")


def view_result(op: OpOverload, args: Any, kwargs: dict[str, Any], result: Any) -> Any:
    """Tie the result of a view operator to its first argument."""
    parent, rest = args[0], args[1:]
    with private.without_subclass_functions(), private.without_transforms():
        layout = op(layout_of(parent), *rest, **kwargs)

    def tie(value: Taylor, strides: Any, *maps: Any) -> Taylor:
        return wrap(ViewCell(value._cell.content(), parent._cell, *maps), parent._level, strides)

    if op.overloadpacket in _REINTERPRETATIONS:
        return tie(result, layout.stride(), *_REINTERPRETATIONS[op.overloadpacket])
    if isinstance(result, Tensor):
        return tie(result, layout.stride(), lambda x: op(x, *rest, **kwargs))  # type: ignore[arg-type]
    return [
        tie(part, layout[i].stride(), lambda x, i=i: op(x, *rest, **kwargs)[i])
        for i, part in enumerate(result)
    ]


def assign(target: Taylor, value: Tensor) -> Taylor:
    """Finish an in-place operator, whose functional form gave `value`."""
    shape = target.shape
    if value.shape != shape:
        raise RuntimeError(
            f"An in-place result of shape {tuple(value.shape)} does not fit its target of shape "
            f"{tuple(shape)}."
        )
    if not torch.can_cast(value.dtype, target.dtype):
        raise RuntimeError(f"An in-place result of {value.dtype} does not fit {target.dtype}.")
    if any(size > 1 and step == 0 for size, step in zip(shape, target.stride(), strict=True)):
        raise RuntimeError("Cannot write to an expanded tensor, whose entries repeat. Clone it.")
    dtype = target.dtype
    content = value._cell.content() if varies(value) else series(value, target._cell.count)  # type: ignore[attr-defined]
    if isinstance(content, Terms):
        target._cell.write(content.map(lambda x: x.to(dtype)))
    else:
        target._cell.write(content.to(dtype))
    return target


def reshape_in_place(target: Any, view: Any) -> Any:
    """Finish an operator such as `squeeze_`: `target` becomes `view`, a view of itself."""
    shape, strides = view.shape, view.stride()
    if varies(target):
        target._cell = view._cell
    with (
        private.without_torch_function(),
        private.without_torch_dispatch(),
        private.without_transforms(),
    ):
        target.as_strided_(shape, strides)
    return target
