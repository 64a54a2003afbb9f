"""An `autograd.Function` that is also a registered operator, at home in every transform.

Neither half is enough alone. A custom operator drops forward-mode tangents and fails under
`torch.func`, and Dynamo rejects a Function that has a ``jvp``. So callers see only the operator,
which Dynamo and export record as one node, and its autograd kernel applies the Function.

The derivative of a function in Taylor arithmetic is its ordinary derivative in Taylor arithmetic.
Rules are therefore written with other operators, and can be differentiated to any depth.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._series.arithmetic import flip
from . import deferral
from . import torch_private as private
from .dispatch import pass_down, record, unpack

# What a rule returns: for each result or argument a tensor, or None.
Derivatives = Sequence[Tensor | None]


class Context(Protocol):
    """What autograd passes to a rule. An operator keeps its options in it, under any name."""

    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]

    def __getattr__(self, name: str) -> Any: ...

    def __setattr__(self, name: str, value: object) -> None: ...


class Operator(private.Function):
    """Subclass this, and pass the subclass to `register`.

    Every tensor argument is a polynomial ``(D, *batch, ...)``, all with one batch shape. Results
    are new contiguous tensors. A subclass gives:

    - ``schema``, and ``batch_axes``: where the batch starts in each result (1 for a polynomial).
    - ``compute(*args)``, which may read values, raise and warn, and ``fake(*args)``, which only
      allocates. By default that is one result like the first argument.
    - ``capturable``, if ``compute`` never reads a value, so that a CUDA graph may hold it.
    - ``deferrable``, if it reads none in a final deferral. It then gets a twin (twins.py).
    - ``setup_context``, which keeps tensors with `save`.
    - ``tangent(ctx, saved, *tangents)`` and ``pullback(ctx, saved, *cotangents)``, in Taylor
      arithmetic. Absent tangents and cotangents are None, but never all of them.

    Only ``compute`` is shielded from TF32. Everywhere else, multiply with `matmul.product`.
    """

    schema: ClassVar[str]
    batch_axes: ClassVar[tuple[int, ...]] = (1,)
    capturable: ClassVar[bool] = False
    deferrable: ClassVar[bool] = False
    op: ClassVar[Any]
    call: ClassVar[Callable[..., Any]]
    function: ClassVar[Any]
    kernel: ClassVar[Callable[..., Any]]
    compute: ClassVar[Callable[..., Any]]
    fake: ClassVar[Callable[..., Any]] = staticmethod(lambda X, *_: X.new_empty(X.shape))
    tangent: ClassVar[Callable[..., Any]]
    pullback: ClassVar[Callable[..., Any]]

    @classmethod
    def forward(cls, *args: Any) -> Any:
        return pass_down(cls, args)

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Any:
        # Multiplying by a series is a lower triangular Toeplitz map of the coefficients, and its
        # transpose is the same map with the coefficients reversed before and after.
        if all(grad is None for grad in grads):
            return (None,) * len(ctx.needs_input_grad)
        return _flip_all(cls.pullback(ctx, ctx.saved_tensors, *_flip_all(grads)))

    @classmethod
    def jvp(cls, ctx: Context, *tangents: Tensor | None) -> Any:
        # Forward AD is off inside a jvp rule, which would turn the tangents of an enclosing jvp
        # into silent zeros. Turn it on, and take this level's own tangents off the saved tensors.
        with private.set_forward_grad_enabled(True):
            saved = [X if X is None else unpack(X)[0] for X in ctx.saved_tensors]
            return cls.tangent(ctx, saved, *tangents)

    @classmethod
    def vmap(cls, info: Any, in_dims: Sequence[int | None], *args: Any) -> Any:
        return cls.over_batch(cls.op, info.batch_size, in_dims, args)

    @classmethod
    def over_batch(
        cls, call: Callable[..., Any], size: int, in_dims: Sequence[int | None], args: Sequence[Any]
    ) -> tuple[Any, Any]:
        """The results of ``call`` with one more axis in the batch, and where they have it."""
        shift = _goes_second(args, in_dims, size)

        def into_batch(X: Any, axis: int | None) -> Any:
            if not isinstance(X, Tensor):
                return X
            if axis is None:
                sizes = *X.shape[: 1 + shift], size, *X.shape[1 + shift :]
                return X.unsqueeze(1 + shift).expand(sizes)
            return X.movedim(axis, 1 + shift)

        results = call(*map(into_batch, args, in_dims))
        axes = tuple(axis + shift for axis in cls.batch_axes)
        return results, axes[0] if isinstance(results, Tensor) else axes

    @classmethod
    def differentiable(cls, *args: Any) -> Any:
        """The call to make when a derivative may be taken."""
        return record(cls.function, args)


def _goes_second(args: Sequence[Any], in_dims: Sequence[int | None], size: int) -> int:
    """1 if the axis of a `vmap` belongs behind the first one of the batch, and otherwise 0.

    That first axis is often a few directions, which share some operands. With it outermost, they
    are copied in long runs, and so is what torch later broadcasts against the results.
    """
    if args[0].ndim - (in_dims[0] is not None) < 4 or torch.compiler.is_compiling():
        return 0
    for X, axis in zip(args, in_dims, strict=True):
        if isinstance(X, Tensor) and axis is not None:
            first = 1 + (axis <= 1)
            numbers = size, X.shape[first], X.stride(first), X.stride(axis)
            is_known = all(type(number) is int for number in numbers)
            if is_known and 1 < numbers[1] < size and not 0 < numbers[2] <= numbers[3]:
                return 1
    return 0


class Fused(Operator):
    """An operator with one result, whose derivatives are those of ``reference(*args)``.

    ``compute`` is one fast kernel, and ``reference`` is the same map in differentiable operations.
    """

    reference: ClassVar[Callable[..., Tensor]]

    @classmethod
    def as_series(cls, *args: Any) -> tuple[int, ...] | None:
        """None, unless the tangent at one coefficient is coefficient 1 of the result for X + t dX.

        Then the places of the arguments that hold their coefficients in reverse, like the result.
        """
        return None

    @classmethod
    def along(cls, args: Sequence[Any], tangents: Sequence[Tensor | None]) -> Tensor | None:
        """The tangent by the fused kernel, or None where `as_series` does not allow it."""
        if args[0].shape[0] != 1 or (reversed_at := cls.as_series(*args)) is None:
            return None
        series = list(args)
        for place, (X, dX) in enumerate(zip(args, tangents, strict=True)):
            if isinstance(X, Tensor) and (X.is_floating_point() or X.is_complex()):
                pair = [X, torch.zeros_like(X) if dX is None else dX]
                series[place] = torch.cat(pair[::-1] if place in reversed_at else pair)
        result: Tensor = cls.call(*series)
        return result[:1] if reversed_at else result[1:]

    @staticmethod
    def arguments(ctx: Context, saved: Sequence[Tensor | None]) -> list[Any]:
        return [option if X is None else X for X, option in zip(saved, ctx.options, strict=True)]

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        save(ctx, *(X if isinstance(X, Tensor) else None for X in inputs))
        ctx.options = [None if isinstance(X, Tensor) else X for X in inputs]

    @classmethod
    def _varying(
        cls, ctx: Context, saved: Sequence[Tensor | None], places: list[int]
    ) -> Callable[..., Tensor]:
        """The reference as a function of the arguments at ``places``."""

        def function(*values: Tensor) -> Tensor:
            args = cls.arguments(ctx, saved)
            for place, X in zip(places, values, strict=True):
                args[place] = X
            return cls.reference(*args)

        return function

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Any:
        return cls.by_reference(ctx, ctx.saved_tensors, grads[0])

    @classmethod
    def by_reference(cls, ctx: Context, saved: Sequence[Tensor], grad: Tensor | None) -> Any:
        results: list[Tensor | None] = [None] * len(saved)
        if grad is not None:
            places = [place for place, needed in enumerate(ctx.needs_input_grad) if needed]
            function = cls._varying(ctx, saved, places)
            cotangents = _vjp(function, [saved[place] for place in places], grad)
            for place, result in zip(places, cotangents, strict=True):
                results[place] = result
        return tuple(results)

    @classmethod
    def tangent(cls, ctx: Context, saved: Sequence[Tensor], *tangents: Tensor | None) -> Tensor:
        if (fused := cls.along(cls.arguments(ctx, saved), tangents)) is not None:
            return fused
        moving = {place: dX for place, dX in enumerate(tangents) if dX is not None}
        duals = [
            forward_ad.make_dual(saved[place].contiguous(), dX, level=0)
            for place, dX in moving.items()
        ]
        value, result = unpack(cls._varying(ctx, saved, list(moving))(*duals))
        return torch.zeros_like(value) if result is None else result


def save(ctx: Context, *tensors: Tensor | None) -> None:
    """Keep tensors for both modes of differentiation."""
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)
    if deferral.is_final():
        ctx.is_final = True


def _vjp(
    function: Callable[..., Tensor], inputs: list[Tensor], cotangent: Tensor
) -> Sequence[Tensor | None]:
    if private.transforms_active() or any(map(private.is_wrapped, inputs)):
        return torch.func.vjp(function, *inputs)[1](cotangent)
    # torch.func refuses to run under checkpointing and other saved tensor hooks.
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        # Fresh views give partial derivatives, even where one input was computed from another.
        inputs = [X.view_as(X) for X in inputs]
        result = function(*inputs)
    if not result.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(
        result, inputs, cotangent, create_graph=create_graph, allow_unused=True
    )


def _flip_all(tensors: Sequence[Tensor | None]) -> tuple[Tensor | None, ...]:
    return tuple(X if X is None else flip(X) for X in tensors)


class Decision(Operator):
    """An operator of detached arguments. Its results are constants to every derivative."""

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.mark_non_differentiable(*([output] if isinstance(output, Tensor) else output))
