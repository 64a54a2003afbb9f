"""Operators that keep autograd from going further than a result at a tie is exact."""

from collections.abc import Sequence
from typing import Any, NoReturn, Protocol, cast

import torch
from torch import Tensor

from .._engine.levels import innermost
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
    """A first derivative. Under plain autograd in reverse mode it needs only `pull`."""

    def pull(self, y_bar: Tensor) -> Sequence[Tensor]: ...


class Transformable(Linear, Protocol):
    def push(self, tangents: Sequence[Tensor | None]) -> Tensor: ...

    def outside_vmap(self) -> tuple["Transformable", list[bool]]:
        """The same with the innermost batch as a first axis, and which inputs have that axis."""


class _WithDerivative(private.Function):
    """It records one level. For an `autograd.Function`, `torch.func` makes a class each time."""

    @staticmethod
    def forward(ctx: Any, linear: Linear, y: Tensor, *inputs: Tensor) -> Tensor:
        # As part of a saved tensor, the graph behind `linear` is freed when the caller's is, and a
        # checkpoint drops it and makes it again. Only the storage keeps its identity through that.
        with private.OuterLayers():
            holder = torch.empty(0)
        vars(holder.untyped_storage()).update(linear=linear, inputs=inputs)
        save(ctx, holder)
        if not private.transforms_active():
            return y.clone()
        return private.one_level_down(lambda y, *x: with_derivative(y, x, linear), y, *inputs)

    @staticmethod
    def backward(ctx: Any, y_bar: Tensor | None) -> tuple[Tensor | None, ...]:
        if y_bar is None:
            return (None,) * len(ctx.needs_input_grad)
        holder = ctx.saved_tensors[0].untyped_storage()
        if torch.is_inference_mode_enabled():  # in which the sweeps could record nothing
            with torch.inference_mode(False):
                return None, None, *holder.linear.pull(y_bar.clone())
        return None, None, *_final(holder.linear.pull(y_bar), [y_bar, *holder.inputs])

    @staticmethod
    def jvp(ctx: Any, _: Any, __: None, *tangents: Tensor | None) -> Tensor:
        holder = ctx.saved_tensors[0].untyped_storage()
        dy: Tensor = holder.linear.push(tangents)
        given = [x for x in (*holder.inputs, *tangents) if x is not None]
        if private.count_layers() <= 1 and not private.any_requires_grad(
            *given, *map(innermost, given)
        ):
            return dy  # no other derivative is being taken
        with private.set_forward_grad_enabled(True):  # as in `Operator.jvp`
            return _final([dy], [unpack(x)[0] for x in given])[0]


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
    """The constant y, with the derivative `linear` in the `inputs`, and no higher order.

    If y is an item of a `vmap`, the batch must be its first axis.
    """
    if not private.transforms_active():
        return cast(
            "Tensor", _WithDerivative.apply(linear, y, *map(private.unwrap_if_dead, inputs))
        )
    if (vmap := private.top_vmap()) is None:
        with private.allow_single_level():
            return cast("Tensor", _WithDerivative.apply(linear, *private.lifted([y, *inputs])))
    level, size = vmap
    with private.OuterLayers(level - 1):
        y, axis = private.unwrap_batch(y, level)
        if axis is None:
            return with_derivative(y, inputs, linear)
        outer, are_batches = cast("Transformable", linear).outside_vmap()
        # torch repeats an input that has no such batch.
        pairs = zip(inputs, are_batches, strict=True)
        wholes = [private.batch_in_front(x, level, size, 0) if batch else x for x, batch in pairs]
        return cast("Tensor", private.wrap_batch(with_derivative(y, wholes, outer), 0, level))
