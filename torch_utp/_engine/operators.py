"""From a call of torch down to its ATen operators, and back up to their rules.

A rule is best written for an ATen operator: that has one spelling and one order of arguments, and
torch itself takes composite operators apart. But where `__torch_dispatch__` sees operators,
autograd and `torch.func` have already had their turn, and the rules need both. So the call
descends with those layers switched off, and with its constants in opaque wrappers. Each operator
that arrives switches the layers on again, and runs its rule as ordinary PyTorch code.
"""

import threading
from typing import Any

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.torch_private import OpOverload
from .aliasing import (
    assign,
    functional_form,
    has_tag,
    own_result,
    reshape_in_place,
    view_result,
    with_defaults,
)
from .cells import Cell
from .levels import current
from .table import MissingRule, find_rule, missing_rule, take_shortcut, unfollowed
from .value import Taylor, is_inexact, map_tensors, polynomials_in, series, varies


class _Descent(threading.local):
    caller_keys: Any = None  # while a call descends: the layers that were off before it


_descent = _Descent()


class _Constant(Tensor):
    """Hides a constant during the descent, so that its operators too run with all layers on."""

    value: Tensor
    temporary: bool  # made by a composite operator, and without views
    __torch_function__ = private.no_torch_function

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return run_operator(func, args, kwargs or {})


def _hide(value: Tensor, temporary: bool = False) -> Tensor:
    if varies(value):
        return value
    if not (is_inexact(value.dtype) or private.is_wrapped(value)):
        return value
    strides = value.stride() if value.layout == torch.strided else None
    hidden = private.make_wrapper(
        _Constant, value.shape, strides, dtype=value.dtype, device=value.device
    )
    hidden.value, hidden.temporary = value, temporary
    return hidden


def _reveal(value: Tensor) -> Tensor:
    return value.value if type(value) is _Constant else value


def _map_arguments(function: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    if not kwargs:
        return map_tensors(function, args), kwargs
    return map_tensors(function, args), {k: map_tensors(function, v) for k, v in kwargs.items()}


def call_as_operators(func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """Call `func`, and send each ATen operator that it runs to `run_operator`."""
    args, kwargs = _map_arguments(_hide, args, kwargs)
    before = _descent.caller_keys
    _descent.caller_keys = private.excluded_keys()
    try:
        with private.without_subclass_functions(), private.without_upper_layers():
            return map_tensors(_reveal, func(*args, **kwargs))
    finally:
        _descent.caller_keys = before


def run_operator(op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Any:
    if op is private.TO_NUMBER and isinstance(args[0], Taylor):
        raise TypeError(
            "A Taylor value was passed where torch takes a plain number, which would drop its "
            "higher coefficients. Use an operator that takes a tensor there, or pass x.detach()."
        )
    keys = _descent.caller_keys
    if keys is None or op in private.FORWARD_MODE:
        raise unfollowed(op, (args, tuple(kwargs.values())))
    varying = bool(polynomials_in((args, tuple(kwargs.values()))))
    functional = functional_form(op)
    rule = find_rule(functional or op) if varying else op
    if rule is None or (not varying and op.is_view and private.is_composite(op)):
        return _decompose(op, args, kwargs)
    _descent.caller_keys = None
    try:
        with private.force_keys(private.included_keys(), keys), private.with_torch_function():
            plain_args, plain_kwargs = _map_arguments(_reveal, args, kwargs)
            if not varying:
                return _constant_result(op, args, op(*plain_args, **plain_kwargs))
            plain_args = on_one_device(functional or op, plain_args)
            if functional is not None:
                plain_args = with_defaults(op, functional, plain_args)
                # An in-place operator under no_grad leaves its target in the graph.
                with torch.set_grad_enabled(torch.is_grad_enabled() or plain_args[0].requires_grad):
                    result = take_shortcut(functional, plain_args, plain_kwargs)
                    if result is None:
                        result = rule(*plain_args, **plain_kwargs)
                    if not has_tag(op, "inplace_view"):
                        return assign(_as_target(op, args[0], result), result)
                view = view_result(functional, plain_args, plain_kwargs, result)
                return reshape_in_place(args[0], view)
            if (result := take_shortcut(op, plain_args, plain_kwargs)) is not None:
                return result
            result = rule(*plain_args, **plain_kwargs)
            if op.is_view and op is not torch.ops.aten.detach.default:
                return view_result(op, plain_args, plain_kwargs, result)
            return map_tensors(lambda x: _result(op, plain_args, plain_kwargs, x), result)
    finally:
        _descent.caller_keys = keys


def on_one_device(op: OpOverload, args: Any) -> Any:
    """An entrywise operator takes a CPU tensor without axes beside tensors of another device."""
    if not has_tag(op, "pointwise"):
        return args
    with private.without_subclass_functions():
        tensors = [x for x in args if isinstance(x, Tensor)]
        device = next((x.device for x in tensors if not x.is_cpu), None)
    if device is None:
        return args
    return map_tensors(lambda x: x.to(device) if x.is_cpu and x.ndim == 0 else x, args)


def _result(op: OpOverload, args: Any, kwargs: dict[str, Any], value: Tensor) -> Tensor:
    if varies(value):
        return own_result(op, args, kwargs, value)
    return _hide(value, temporary=not op.is_view)


def _decompose(op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Any:
    """Run a composite operator as torch defines it: by other operators."""
    if not private.is_composite(op):
        raise missing_rule(op)
    try:
        if op.overloadpacket is torch.ops.aten.lstm:
            return unfused(private.run_composite, op, args, kwargs)
        return private.run_composite(op, args, kwargs)
    except MissingRule as error:
        raise MissingRule(f"{error} It is part of {op.overloadpacket}.") from None


def unfused(func: Any, *args: Any, **kwargs: Any) -> Any:
    """`func` without oneDNN, to which torch would pass a float32 LSTM as one operator."""
    before, torch.backends.mkldnn.enabled = torch.backends.mkldnn.enabled, False  # type: ignore[assignment]
    try:
        return func(*args, **kwargs)
    finally:
        torch.backends.mkldnn.enabled = before


def _constant_result(op: OpOverload, args: Any, result: Any) -> Any:
    first = args[0] if args else None
    if type(first) is _Constant:
        if private.schema(op).is_mutable and result is first.value:
            return reshape_in_place(first, result) if has_tag(op, "inplace_view") else first
        first.temporary &= not op.is_view
    return map_tensors(lambda x: _hide(x, temporary=not op.is_view), result)


def _as_target(op: OpOverload, target: Any, result: Tensor) -> Taylor:
    """The polynomial that an in-place operator writes to."""
    if type(target) is _Constant and target.temporary and varies(result):
        value = target.__dict__.pop("value")
        target.__class__ = Taylor  # type: ignore[assignment]
        target._cell = Cell(series(value, result._cell.count))  # type: ignore[attr-defined]
        target._level = current.level  # type: ignore[attr-defined]
    if not isinstance(target, Taylor):
        raise missing_rule(op, "into a constant tensor")
    return target
