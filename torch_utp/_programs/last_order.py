"""Operators that keep autograd from going further than a result at a tie is exact."""

from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from .._runtime.dispatch import register
from .._runtime.operator import Context, Derivatives, Operator, save
from .._runtime.report import TieWarning, warn

NO_DERIVATIVE = (
    "torch_utp.{}: the function has no derivative{} at this point. It depends on single tied "
    "(repeated) eigenvalues or singular values, on single vectors of theirs, or on a kink that "
    "lies here. Treat the members of a tie alike, or move off the tie."
)


class FirstOrder(Operator):
    """Zeros, with the first derivative of Y and no other. `rough` marks where none exists."""

    schema = "first_order(Tensor Y, Tensor rough) -> Tensor"

    @staticmethod
    def compute(Y: Tensor, rough: Tensor) -> Tensor:
        return Y.new_zeros(Y.shape)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        save(ctx, *inputs)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dY: Tensor, _: None) -> Tensor:
        return _last_order(dY, *saved)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], Y_bar: Tensor) -> Derivatives:
        return _last_order(Y_bar, *saved), None


class LastOrder(Operator):
    """The derivative dY. Y is an argument so that every higher derivative must pass here."""

    schema = "last_order(Tensor dY, Tensor Y, Tensor rough) -> Tensor"

    @staticmethod
    def compute(dY: Tensor, Y: Tensor, rough: Tensor) -> Tensor:
        if (rough & (dY != 0)).any():
            warn(NO_DERIVATIVE.format("tie_safe", ""), TieWarning)
        return dY.new_empty(dY.shape).copy_(dY)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def tangent(*_: Any) -> NoReturn:
        raise RuntimeError(
            "torch_utp.tie_safe: at a tie, autograd gives only the first derivative. For higher "
            "ones use torch_utp.hessian, hvp or derivative_tensor, which are exact there. The "
            "same limit holds around jet, for an autograd.Function that follows its backward rule."
        )

    pullback = tangent


class Doubted(Operator):
    """A copy of Y. A derivative that passes it draws a warning."""

    schema = "doubted(Tensor Y) -> Tensor"

    @staticmethod
    def compute(Y: Tensor) -> Tensor:
        return Y.new_empty(Y.shape).copy_(Y)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor], output: Tensor) -> None:
        save(ctx)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dY: Tensor) -> Tensor:
        warn(
            "torch_utp: autograd reaches a result of hessian, hvp or pullback at a tie, and may be "
            "wrong. For derivatives of a higher order use torch_utp.derivative_tensor.",
            TieWarning,
        )
        return dY

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], Y_bar: Tensor) -> Derivatives:
        return (Doubted.tangent(ctx, saved, Y_bar),)


first_order, _last_order, doubted = register(FirstOrder), register(LastOrder), register(Doubted)


Pull = Callable[[Tensor], Sequence[Tensor]]


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, y: Tensor, pull: Pull, *inputs: Tensor) -> Tensor:
        # As part of a saved tensor, the graph behind `pull` is freed when the caller's is.
        holder = torch.empty(0)
        vars(holder).update(pull=pull, inputs=inputs)
        ctx.save_for_backward(holder)
        ctx.set_materialize_grads(False)
        return y.clone()

    @staticmethod
    def backward(ctx: Any, y_bar: Tensor | None) -> tuple[Tensor | None, ...]:
        if y_bar is None:
            return (None,) * len(ctx.needs_input_grad)
        (holder,) = ctx.saved_tensors
        bars = holder.pull(y_bar)
        if torch.is_grad_enabled():
            source = torch.stack([x.sum().real.to(y_bar.device) for x in (y_bar, *holder.inputs)])
            bars = [_final(bar.unsqueeze(0), source.sum()).squeeze(0) for bar in bars]
        return None, None, *bars


def _final(bar: Tensor, source: Tensor) -> Tensor:
    """A copy that raises if it is differentiated in anything that `source` depends on."""
    smooth = bar.new_zeros(bar.shape, dtype=torch.bool)
    return _last_order(bar, source.to(bar.device).expand(bar.shape), smooth)


def with_gradient(y: Tensor, inputs: Sequence[Tensor], pull: Pull) -> Tensor:
    """The value of y, with the cotangents of `inputs` that `pull` gives, and no higher order."""
    return _WithGradient.apply(y.detach(), pull, *inputs)
