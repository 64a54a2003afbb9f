"""Derivatives of any depth, for a computation that must know the depth in advance.

A program is differentiable torch code that is right up to the order that it is asked for. Its
pullback and its tangent are programs again, which ask for one order more. So no graph is kept:
each derivative is computed from the inputs when it is needed.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.dispatch import unpack
from ..._runtime.operator import Context, Derivatives, save

Tensors = Sequence[Tensor]


class Request(NamedTuple):
    """How many derivatives are taken, and the places of the inputs in which they are."""

    depth: int = 0
    places: frozenset[int] = frozenset()


class Program(NamedTuple):
    """``run(request, *inputs)``, and optionally a quick ``first(places, *inputs, *cotangents)``.

    The second is the pullback to ``places``. It is differentiated only in the cotangents.
    """

    run: Callable[..., Tensors]
    first: Callable[..., Tensors] | None = None


def linearized(
    function: Callable[..., Tensors], inputs: Tensors, places: Sequence[int]
) -> tuple[Tensors, Callable[[Tensors], Tensors]]:
    """As `torch.func.vjp` in the inputs at ``places``, which is slow and refuses checkpointing."""

    def partial(*values: Tensor) -> Tensors:
        moving = dict(zip(places, values, strict=True))
        return tuple(function(*(moving.get(place, X) for place, X in enumerate(inputs))))

    points = [inputs[place] for place in places]
    if private.transforms_active():
        results, vjp = torch.func.vjp(partial, *points)  # type: ignore[misc]
        return results, lambda bars: vjp(tuple(bars))
    with torch.enable_grad():
        points = [X.view_as(X) if X.requires_grad else X.detach().requires_grad_() for X in points]
        results = partial(*points)

    def pull(bars: Tensors) -> Tensors:
        pairs = [(Y, bar) for Y, bar in zip(results, bars, strict=True) if Y.requires_grad]
        if not pairs:
            return [torch.zeros_like(X) for X in points]
        outputs, bars = zip(*pairs, strict=True)
        return torch.autograd.grad(
            outputs, points, bars, True, torch.is_grad_enabled(), materialize_grads=True
        )

    return results, pull


def _pulled(program: Program, count: int, places: Sequence[int]) -> Program:
    """The pullback to ``places``, as a program of the ``count`` inputs and the cotangents."""

    def run(request: Request, *tensors: Tensor) -> Tensors:
        if program.first and request.depth == 1:
            return program.first(places, *tensors)
        _, pull = linearized(lambda *X: program.run(request, *X), tensors[:count], places)
        return pull(tensors[count:])

    return Program(run)


def _mapped(program: Program, axes: Sequence[int | None]) -> Program:
    def first(places: Sequence[int], *tensors: Tensor) -> Tensors:
        in_dims = (None, *axes, *[0] * (len(tensors) - len(axes)))
        results = torch.vmap(program.first, in_dims)(tuple(places), *tensors)  # type: ignore[arg-type]
        return [
            X.sum(0) if (axis := axes[place]) is None else X.movedim(0, axis)
            for X, place in zip(results, places, strict=True)
        ]

    return Program(torch.vmap(program.run, (None, *axes)), program.first and first)


class _Task:
    """A program with its request. `torch.func` must not look into it."""

    def __init__(self, program: Program, request: Request) -> None:
        self.program, self.request = program, request

    def deeper(self, program: Program, places: Sequence[int]) -> "_Task":
        return _Task(program, Request(self.request.depth + 1, self.request.places | {*places}))


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(task: _Task, *inputs: Tensor) -> Tensors:
        values = (X.detach() if X.requires_grad else X for X in inputs)
        return tuple(task.program.run(task.request, *values))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensors) -> None:
        ctx.task, ctx.results = inputs[0], [(Y.shape, Y.dtype, Y.device) for Y in output]
        save(ctx, *inputs[1:])

    @staticmethod
    def backward(ctx: Context, *bars: Tensor | None) -> Derivatives:
        saved, places = ctx.saved_tensors, [i for i, n in enumerate(ctx.needs_input_grad[1:]) if n]
        task = ctx.task.deeper(_pulled(ctx.task.program, len(saved), places), places)
        last = not (
            torch.is_grad_enabled() or private.transforms_active() or private.in_dual_level()
        )
        found = (_Deferred.forward if last else _Deferred.apply)(task, *saved, *_dense(ctx, bars))
        results = dict(zip(places, found, strict=True))
        return None, *map(results.get, range(len(saved)))

    @staticmethod
    def jvp(ctx: Context, _: None, *tangents: Tensor | None) -> Derivatives:
        # The pullback is linear in the cotangents, and its own pullback to them is the tangent.
        moving = {place: dX for place, dX in enumerate(tangents) if dX is not None}
        count, zeros = len(tangents), _dense(ctx, [None] * len(ctx.results))
        total, pulled = count + len(zeros), _pulled(ctx.task.program, count, [*moving])
        task = ctx.task.deeper(_pulled(pulled, total, range(count, total)), [*moving])
        with private.set_forward_grad_enabled(True):  # as in `Operator.jvp`
            saved = [unpack(X)[0] for X in ctx.saved_tensors]
            return _Deferred.apply(task, *saved, *zeros, *moving.values())

    @staticmethod
    def vmap(_: object, axes: Sequence[int | None], task: _Task, *inputs: Tensor) -> Any:
        return _Deferred.apply(_Task(_mapped(task.program, axes[1:]), task.request), *inputs), 0


# torch looks this up at each call.
_Deferred.forward.__signature__ = inspect.signature(_Deferred.forward)  # type: ignore[attr-defined]


def _dense(ctx: Context, bars: Derivatives) -> Tensors:
    return [
        torch.zeros(shape, dtype=dtype, device=device) if bar is None else bar
        for bar, (shape, dtype, device) in zip(bars, ctx.results, strict=True)
    ]


def deferred(program: Program, *inputs: Tensor) -> Tensors:
    """The results of the program, differentiable to any depth and under every transform."""
    return _Deferred.apply(_Task(program, Request()), *inputs)
