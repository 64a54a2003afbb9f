"""The user's function f, recorded in one call and replayed for its derivatives.

Calling f again would be wrong: by the time of a backward pass, a variable that it closes over may
have been rebound, or `functional_call` may have put a module's parameters back. The record also
names those tensors, so that they get gradients, and it can run in double precision.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._engine.levels import in_custom_function
from ..._engine.value import is_inexact, map_tensors
from ..._runtime import torch_private as private

_NUDGE = 2.0**-40
_WIDER: dict[Any, Any] = {
    **dict.fromkeys((torch.float16, torch.bfloat16, torch.float32), torch.float64),
    **dict.fromkeys((Tensor.half, Tensor.bfloat16, Tensor.float), Tensor.double),
    torch.complex64: torch.complex128,
    Tensor.cfloat: Tensor.cdouble,  # type: ignore[attr-defined]
}


def wide(X: Tensor) -> Tensor:
    """X in double precision."""
    return X.to(_WIDER[X.dtype]) if X.dtype in _WIDER else X


@dataclass(frozen=True)
class _Slot:
    index: int


def _filled(template: Any, values: dict[_Slot, Tensor]) -> Any:
    if isinstance(template, _Slot):
        return values[template]
    if type(template) in (tuple, list):
        return type(template)(_filled(item, values) for item in template)
    return _WIDER.get(template, template) if isinstance(template, torch.dtype) else template


def _tensors(result: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, list(result) if isinstance(result, tuple) else result)
    return found


class Tape:
    """``tape(x, parameters)`` is f(x) in double precision, with these for the tensors it holds."""

    def __init__(self, function: str) -> None:
        self.function, self.followed = function, True
        self.inputs: list[_Slot] = []
        self.steps: list[tuple[Any, Any, dict[str, Any], list[_Slot], bool]] = []
        self.result = _Slot(0)

    def __call__(self, x: Tensor, parameters: Sequence[Tensor], turn: float = 0) -> Tensor:
        if not self.followed:
            raise NotImplementedError(
                f"torch_utp.{self.function}: f runs through a custom autograd.Function or outside "
                "torch's Python functions, where its derivatives cannot be followed. Write it "
                "with the operators of torch."
            )
        # Copies, as f may write to any of them.
        values = {s: wide(X).clone() for s, X in zip(self.inputs, (x, *parameters), strict=True)}
        for func, args, kwargs, slots, tracked in self.steps:
            result = func(*_filled(args, values), **{k: _filled(kwargs[k], values) for k in kwargs})
            for slot, Y in zip(slots, _tensors(result), strict=True):
                values[slot] = wide(Y) if tracked else wide(Y).detach()
                if turn and is_inexact(Y.dtype) and private.base_of(Y) is None:
                    values[slot].mul_(1 + _NUDGE * math.cos(turn * slot.index))
        y = values[self.result]
        return y if y.is_complex() else y.to(x.dtype)

    def noise(self, x: Tensor, parameters: Sequence[Tensor]) -> Tensor:
        """A bound on the rounding errors of f(x), which exceed eps |f| where a sum cancels.

        They are in proportion to the effect of larger errors, which a ``turn`` puts in each step.
        """
        with torch.no_grad():
            y, *others = (self(x, parameters, turn) for turn in (0, 2.4, 1.1))
            return sum(((other - y).abs() for other in others), _NUDGE * y.abs()) * 2.0**-10


class _Recorder(TorchFunctionMode):
    def __init__(self, tape: Tape, x: Tensor) -> None:
        super().__init__()
        self.tape, self.in_function = tape, in_custom_function()
        self.inputs, self.saw_argument = [x], False
        self.slots: dict[int, tuple[_Slot, Tensor]] = {}  # holding a tensor keeps its id in use
        tape.inputs.append(self.made(x))

    def made(self, X: Tensor) -> _Slot:
        return self.slots.setdefault(id(X), (_Slot(len(self.slots)), X))[0]

    def read(self, X: Tensor) -> _Slot:
        self.saw_argument |= X is self.inputs[0]
        if id(X) not in self.slots:
            self.inputs.append(X)
            self.tape.inputs.append(self.made(X))
        return self.made(X)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if (made := _tensors(result)) or func is Tensor.__setitem__:
            self.tape.followed &= in_custom_function() == self.in_function
            named = {name: map_tensors(self.read, X) for name, X in kwargs.items()}
            step = _WIDER.get(func, func), map_tensors(self.read, args), named
            slots = [self.made(X) for X in made]
            self.tape.steps.append((*step, slots, torch.is_grad_enabled()))
        return result


def record(
    function: str, f: Callable[[Tensor], Tensor], w: Tensor
) -> tuple[Tensor, Tape, list[Tensor]]:
    """f(w) in the precision of w, the tape, and the other tensors that f has read."""
    if not callable(f):
        raise TypeError(f"{function}: f must be a function such as torch.log, got {f!r}.")
    tape, x = Tape(function), w.clone()
    recorder = _Recorder(tape, x)
    with torch.enable_grad(), recorder:
        y = f(x)
    if not isinstance(y, Tensor) or y.shape != w.shape:
        got = f"shape {tuple(y.shape)}" if isinstance(y, Tensor) else type(y).__name__
        raise ValueError(
            f"{function}: f must return a tensor of the shape of its argument, {tuple(w.shape)}, "
            f"got {got}. For a batch of parameters, expand A to that batch."
        )
    tape.result = recorder.read(y)
    # TorchScript is not seen, and its result would pass for a parameter.
    tape.followed &= recorder.saw_argument
    dtype = torch.promote_types(w.dtype, torch.complex64) if y.is_complex() else w.dtype
    return y.detach().to(dtype), tape, recorder.inputs[1:]
