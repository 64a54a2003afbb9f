"""Operators that keep autograd from going further than a result at a tie is exact."""

import inspect
from collections.abc import Sequence
from typing import Any, NoReturn, Protocol, cast

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.dispatch import register, unpack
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


class Linear(Protocol):
    """A first derivative, in both modes."""

    def pull(self, y_bar: Tensor) -> Sequence[Tensor]: ...

    def push(self, tangents: Sequence[Tensor | None]) -> Tensor: ...


class _WithDerivative(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(*args: Any) -> Tensor:
        return cast("Tensor", args[0].clone())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        # As part of a saved tensor, the graph behind `linear` is freed when the caller's is.
        holder = torch.empty(0)
        vars(holder).update(linear=inputs[1], inputs=inputs[2:])
        save(ctx, holder)

    @staticmethod
    def backward(ctx: Any, y_bar: Tensor | None) -> tuple[Tensor | None, ...]:
        if y_bar is None:
            return (None,) * len(ctx.needs_input_grad)
        (holder,) = ctx.saved_tensors
        return None, None, *_final(holder.linear.pull(y_bar), [y_bar, *holder.inputs])

    @staticmethod
    def jvp(ctx: Any, _: Any, __: None, *tangents: Tensor | None) -> Tensor:
        (holder,) = ctx.saved_tensors
        dy = holder.linear.push(tangents)
        with private.set_forward_grad_enabled(True):  # as in `Operator.jvp`
            sources = [unpack(x)[0] for x in (*holder.inputs, *tangents) if x is not None]
            return _final([dy], sources)[0]


# `apply` would work this out at each call.
vars(_WithDerivative.forward)["__signature__"] = inspect.signature(_WithDerivative.forward)


def _final(derivatives: Sequence[Tensor], sources: list[Tensor]) -> Sequence[Tensor]:
    """Copies that raise if they are differentiated in anything that the `sources` depend on."""
    if not (torch.is_grad_enabled() or private.in_dual_level()):
        return derivatives
    source, *others = (x.sum().real.to(derivatives[0].device) for x in sources)
    source = sum(others, source)

    def copy(X: Tensor) -> Tensor:
        smooth = torch.zeros(X.shape, dtype=torch.bool, device=X.device)
        return _last_order(X, source.to(X.device).expand(X.shape), smooth)

    return [copy(X.unsqueeze(0)).squeeze(0) for X in derivatives]


def with_derivative(y: Tensor, inputs: Sequence[Tensor], linear: Linear) -> Tensor:
    """The value of y, with the derivative `linear` in the `inputs`, and no higher order."""
    return _WithDerivative.apply(y.detach(), linear, *inputs)
