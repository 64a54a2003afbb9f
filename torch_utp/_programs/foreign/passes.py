"""The forward and backward pass of a custom `autograd.Function`, run on polynomials."""

import copy
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import Function, FunctionCtx

from ..._engine.cells import Cell
from ..._engine.value import Taylor, is_inexact, map_tensors, wrap
from ..._runtime import torch_private as private

_DETACHING = {Tensor.detach, torch.detach, Tensor.data.__get__}  # type: ignore[attr-defined]
_SETTINGS = (type(None), int, str, slice, type(...), torch.dtype, torch.device)


class _Current(threading.local):
    depth = 0  # of the passes that are running
    inside = False  # whether the code that is running is theirs


current = _Current()


def own(function: type, name: str) -> Any:
    """An attribute as the class has it, whatever `entry.py` answers."""
    return type.__getattribute__(function, name)


def has_setup(function: type) -> bool:
    return bool(own(function, "setup_context") is not own(Function, "setup_context"))


def is_number(x: Any) -> bool:
    return isinstance(x, Tensor) and is_inexact(x.dtype)


def fresh(x: Any) -> Any:
    """A copy that does not see later writes to `x`, nor `x` those to it."""
    if type(x) is Taylor:
        return wrap(Cell(x._cell.content()), x._level, x.stride())
    return x.clone() if is_number(x) else x


def in_pass(func: Any, args: Any, call: Callable[[], Any], records: bool) -> Any:
    """A call of a pass. These run under `no_grad`, so `detach` means nothing to them."""
    if func in _DETACHING and is_number(args[0]):
        return args[0]
    with torch.set_grad_enabled(records):
        return call()


class Context(FunctionCtx):
    """Stands in for autograd's. The passes keep what they like in it."""

    def __init__(self, needs_input_grad: tuple[bool, ...]) -> None:
        self.needs_input_grad = needs_input_grad
        self.saved_tensors: tuple[Any, ...] = ()
        self.dirty_tensors: tuple[Tensor, ...] = ()
        self.non_differentiable: tuple[Tensor, ...] = ()

    def save_for_backward(self, *tensors: Tensor | None) -> None:
        self.saved_tensors = tensors

    def save_for_forward(self, *tensors: Tensor | None) -> None:
        pass

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Context":
        result = copy.copy(self)
        vars(result).update({name: map_tensors(function, x) for name, x in vars(self).items()})
        return result


class Call:
    """One forward pass. `running()` is the context for the Function's own code."""

    def __init__(
        self, function: type, args: Sequence[Any], needs: tuple[bool, ...], running: Any
    ) -> None:
        self.function, self.args, self.running, self.ctx = function, args, running, Context(needs)
        with running():
            if has_setup(function):
                result = own(function, "forward")(*args)
                own(function, "setup_context")(self.ctx, tuple(args), result)
            else:
                result = own(function, "forward")(self.ctx, *args)
        self.is_tuple = isinstance(result, tuple)
        self.outputs: list[Any] = list(result) if self.is_tuple else [result]
        self.places = [  # of the outputs that have derivatives
            i
            for i, y in enumerate(self.outputs)
            if is_number(y) and not among(y, self.ctx.non_differentiable)
        ]

    def backward(self, bars: dict[int, Tensor], held: Callable[[Tensor], Tensor]) -> list[Any]:
        """The cotangents of the arguments, with `held(x)` for each tensor x of the context."""
        function = self.function
        name = "vjp" if own(function, "vjp") is not own(Function, "vjp") else "backward"
        grads = [
            bars[i] if i in bars else torch.zeros_like(y) if isinstance(y, Tensor) else None
            for i, y in enumerate(self.outputs)
        ]
        ctx = self.ctx.mapped(lambda x: fresh(held(x)))
        boxed = getattr(function, "boxed_grads_call", False)
        with self.running():
            result = own(function, name)(ctx, *([grads] if boxed else grads))
        return list(result) if isinstance(result, (tuple, list)) else [result]

    def extras(self) -> list[Any]:
        """What the context holds besides arguments, results, masks, indices and settings."""
        return [
            x
            for x in private.tree_leaves(vars(self.ctx))
            if (is_number(x) if isinstance(x, Tensor) else not isinstance(x, _SETTINGS))
            and not isinstance(x, torch.Size)
            and not among(x, (*self.args, *self.outputs))
        ]


def among(x: Any, others: Sequence[Any]) -> bool:
    return any(x is other for other in others)


@contextmanager
def deeper(inside: bool) -> Iterator[None]:
    before = current.depth, current.inside
    current.depth, current.inside = before[0] + inside, inside
    try:
        yield
    finally:
        current.depth, current.inside = before
