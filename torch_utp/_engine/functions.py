"""What happens when a function, method or operator of torch meets a `Taylor`."""

import operator
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._runtime import torch_private as private
from .._runtime.torch_private import HigherOrderOperator, OpOverload, OpOverloadPacket
from .aliasing import own_result
from .levels import current, in_custom_function
from .operators import call_as_operators, on_one_device, run_operator
from .promotion import promote
from .table import RULES, SHORTCUTS, aten, find_rule, take_shortcut, unfollowed
from .value import Taylor, polynomials_in, varies


def _methods(names: str) -> set[Any]:
    """Methods and properties of a tensor, as `__torch_function__` receives them."""
    found = (getattr(Tensor, name) for name in names.split())
    return {member if callable(member) else member.__get__ for member in found}


_METADATA = _methods(
    "shape dtype device ndim layout is_cuda is_nested is_sparse size dim numel stride "
    "is_contiguous is_complex is_floating_point __len__ __hash__"
)
_CONVERSIONS = _methods(
    "item tolist numpy __float__ __int__ __complex__ __index__ __array__ __dlpack__ "
    "data_ptr untyped_storage detach_"
)
_BACKWARD = _methods("backward") | {torch.autograd.backward}
_AUTOGRAD = _methods("requires_grad_ register_hook retain_grad") | {
    torch.autograd.grad,
    Tensor.requires_grad.__set__,  # type: ignore[attr-defined]
}
_REQUIRES_GRAD, _GET_DATA = *_methods("requires_grad"), *_methods("data")
_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
_REFUSED = _CONVERSIONS | _BACKWARD | _AUTOGRAD | {_SET_DATA}
_WITHOUT_RULE = _METADATA | _REFUSED | {_REQUIRES_GRAD, _GET_DATA, Tensor.fill_diagonal_}
_RANK = operator.attrgetter("_level.rank")
# With the position of their data:
_UNASKING = {torch.tensor: 0, torch.as_tensor: 0, Tensor.new_tensor: 1, _SET_DATA: 1}

# Where all arguments are tensors, these calls are known to be one operator, and need not descend.
_OPERATORS = {
    getattr(home, op.overloadpacket.__name__): op
    for op in aten(
        "add.Tensor sub.Tensor mul.Tensor div.Tensor neg.default matmul.default exp.default "
        "log.default sqrt.default sin.default cos.default tanh.default sigmoid.default relu.default"
    )
    for home in (torch, Tensor)
} | {torch.nn.functional.linear: torch.ops.aten.linear.default}
_ONLY_TAYLOR = (Taylor,)
_ASSIGNMENTS = {"__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__ipow__"}


def run_function(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if func in _WITHOUT_RULE:
        return _run_without_rule(func, args, kwargs)
    found = polynomials_in((*args, *kwargs.values()) if kwargs else args)
    newest = found[0] if len(found) == 1 else _newest(func, found)
    level = newest._level
    if (func not in SHORTCUTS and isinstance(func, HigherOrderOperator)) or (
        in_custom_function() and not level.opened_in_custom_function
    ):
        raise unfollowed("a custom autograd.Function or a higher-order operator", [newest])
    if level.records and not torch.is_grad_enabled():
        with torch.enable_grad():
            return run_function(func, args, kwargs)
    outer, current.level = current.level, level
    try:
        if kwargs and kwargs.get("out") is not None:
            return _write_out(func, args, dict(kwargs))
        if func in RULES and not isinstance(func, (OpOverload, OpOverloadPacket)):
            return RULES[func](*args, **kwargs)
        if (result := take_shortcut(func, args, kwargs)) is not None:
            return result
        if func in _OPERATORS and not kwargs and all(isinstance(x, Tensor) for x in args):
            op = _OPERATORS[func]
            if rule := find_rule(op):
                result = rule(*on_one_device(op, args))
                return own_result(op, args, kwargs, result) if varies(result) else result
        if args and not varies(args[0]) and isinstance(args[0], Tensor) and _assigns(func):
            promote(args[0], newest._cell.count)
        return call_as_operators(func, args, kwargs)
    finally:
        current.level = outer


def _run_without_rule(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    if func in _METADATA:
        with private.without_subclass_functions():
            return func(*args, **kwargs)
    if func == _REQUIRES_GRAD:
        return args[0]._cell.requires_grad()
    if func == _GET_DATA:
        return args[0].detach()
    if func is Tensor.fill_diagonal_:
        return _fill_diagonal(*args, **kwargs)
    _refuse(func, args)


def _newest(func: Any, polynomials: list[Taylor]) -> Taylor:
    """The argument with the innermost variable, after a check that the others go with it."""
    newest = max(polynomials, key=_RANK)
    D = newest._cell.count
    for other in polynomials:
        if other._level is not newest._level:
            if other._level.closed or newest._level.closed:
                raise RuntimeError(
                    f"{_name(func)} met a Taylor value that was kept from a finished call of jet. "
                    "Return such a value from the function instead of storing it."
                )
        elif other._cell.count != D:
            raise ValueError(
                f"{_name(func)} met polynomials with {D} and {other._cell.count} "
                "coefficients. Give them one order with torch_utp.taylor(..., order=)."
            )
    return newest


def _name(func: Any) -> str:
    return getattr(func, "__name__", str(func))


def _assigns(func: Any) -> bool:
    name = _name(func).partition(".")[0]
    return name in _ASSIGNMENTS or (name.endswith("_") and not name.endswith("__"))


def _write_out(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    out = kwargs.pop("out")
    result = func(*args, **kwargs)
    if not isinstance(out, Tensor) or out.shape != result.shape:
        raise RuntimeError(
            f"With Taylor values, out= of {_name(func)} must be one tensor that already has the "
            "shape of the result. Use the returned value instead."
        )
    return out.copy_(result)


def _fill_diagonal(x: Tensor, fill_value: Any, wrap: bool = False) -> Tensor:
    """torch writes through `as_strided`, which addresses memory and so has no rule."""
    mask = torch.zeros(x.shape, dtype=torch.bool, device=x.device).fill_diagonal_(True, wrap)
    return x.masked_fill_(mask, fill_value)


def _refuse(func: Any, args: Any) -> NoReturn:
    if func in _AUTOGRAD:
        raise unfollowed("autograd", args)
    if func in _BACKWARD:
        raise RuntimeError(
            "backward() does not act on a Taylor value itself. Differentiate its .coefficients or "
            "the result of jet; inside the function, use torch.autograd.grad."
        )
    if func == _SET_DATA:
        raise TypeError("Cannot set .data to or on a Taylor value. Use x.copy_(y).")
    raise TypeError(
        f"{_name(func)} would drop the higher coefficients of a Taylor value. Stay with torch "
        "(torch.sin, not math.sin; torch.stack, not torch.tensor), read x.coefficients, or take "
        "the value at t = 0 as a constant with x.detach()."
    )


class Interceptor(TorchFunctionMode):
    """Catches the few functions that take a tensor without asking its `__torch_function__`."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _UNASKING and polynomials_in(args[_UNASKING[func] :]):
            if func is torch.as_tensor and isinstance(args[0], Taylor):
                return _as_tensor(*args, **(kwargs or {}))
            _refuse(func, args)
        if types == _ONLY_TAYLOR and not private.count_function_modes():  # as torch would go on
            return run_function(func, args, kwargs or {})
        return func(*args, **(kwargs or {}))


def _as_tensor(data: Taylor, dtype: Any = None, device: Any = None) -> Tensor:
    return data.to(device=device, dtype=dtype)


Taylor._on_function = staticmethod(run_function)
Taylor._on_operator = staticmethod(run_operator)
