"""Functions that have a rule of their own, such as those of `torch_utp.linalg`, on lowered values.

The function's own autograd needs their derivatives as polynomials. Those are the derivatives of the
map between coefficients, reversed as in `pull_back`. Each is again such a map, so they nest.
"""

from collections.abc import Callable
from types import BuiltinFunctionType
from typing import Any

import torch
from torch import Tensor

from ..._engine.value import Taylor, series
from ..._runtime import torch_private as private
from .lowering import Session
from .passes import is_number

Map = Callable[..., tuple[Tensor, ...]]


def call(session: Session, func: Any, /, *args: Any, **kwargs: Any) -> Any:
    leaves, structure = private.tree_flatten((args, kwargs))
    places = [i for i, x in enumerate(leaves) if is_number(x)]
    template: list[Any] = []

    def on_coefficients(*coefficients: Tensor) -> tuple[Tensor, ...]:
        if template and any(callable(x) and type(x) is not BuiltinFunctionType for x in leaves):
            raise NotImplementedError(
                f"Inside jet, autograd cannot pass {func.__name__} of a Python function, which "
                "may hold parameters. Use torch_utp.derivative or torch_utp.hessian there."
            )
        given = dict(zip(places, map(Taylor, coefficients), strict=True))
        filled = [given.get(i, session.content(x)) for i, x in enumerate(leaves)]
        args, kwargs = private.tree_unflatten(filled, structure)
        template[:] = private.tree_flatten(func(*args, **kwargs))
        return tuple(series(y, len(coefficients[0])) for y in template[0] if is_number(y))

    results = iter(_Bridge.apply(session, on_coefficients, *(leaves[i] for i in places)))
    outputs = [next(results) if is_number(y) else y for y in template[0]]
    return private.tree_unflatten(outputs, template[1])


class _Bridge(torch.autograd.Function):
    @staticmethod
    def forward(session: Session, F: Map, *args: Tensor) -> tuple[Tensor, ...]:
        with torch.enable_grad(), session.below():
            coefficients = (series(session.content(x), session.level.count) for x in args)
            results = [Taylor(Y) for Y in F(*coefficients)]
        return tuple(map(session.lowered, results))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.session, ctx.F, *args = inputs
        ctx.save_for_backward(*args)
        ctx.save_for_forward(*args)

    @staticmethod
    def backward(ctx: Any, *bars: Tensor) -> Any:
        F, n = ctx.F, len(saved := ctx.saved_tensors)

        def pull(*X: Tensor) -> tuple[Tensor, ...]:
            vjp = torch.func.vjp(F, *X[:n])[1]
            return tuple(X_bar.flip(0) for X_bar in vjp(tuple(Y_bar.flip(0) for Y_bar in X[n:])))

        return None, None, *_Bridge.apply(ctx.session, pull, *saved, *bars)

    @staticmethod
    def jvp(ctx: Any, _: None, __: None, *tangents: Tensor) -> Any:
        F, n = ctx.F, len(saved := ctx.saved_tensors)

        def push(*X: Tensor) -> tuple[Tensor, ...]:
            """By two reverse sweeps, since forward mode is in use above."""
            Y, vjp, *_ = torch.func.vjp(F, *X[:n])
            return tuple(torch.func.vjp(vjp, tuple(map(torch.zeros_like, Y)))[1](X[n:])[0])

        with private.set_forward_grad_enabled(True):  # as in `Operator.jvp`
            saved = [private.unpack_dual(x, 0)[0] for x in saved]
            return _Bridge.apply(ctx.session, push, *saved, *tangents)

    @staticmethod
    def vmap(info: Any, dims: Any, session: Session, F: Map, *args: Tensor) -> Any:
        axes = tuple(None if dim is None else dim + 1 for dim in dims[2:])
        results = _Bridge.apply(session, torch.func.vmap(F, axes, 1), *args)
        return results, (0,) * len(results)
