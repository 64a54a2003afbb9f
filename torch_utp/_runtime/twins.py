"""The final twin of an operator, which is what a trace of an ``_ex`` form records on a GPU.

A deferral is a state of the thread, and so is gone when the trace runs. The twin enters it again,
and returns what it has noted as one more result. As it never waits, a CUDA graph may hold it.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .batches import new_info
from .deferral import deferring


def as_tuple(results: Any) -> tuple[Any, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)


def without_status(results: tuple[Tensor, ...]) -> Any:
    """The results of a twin, as its operator returns them."""
    return results[:-1] if len(results) > 2 else results[0]


def _with_status(function: Callable[..., Any]) -> Callable[..., tuple[Tensor, ...]]:
    def call(X: Tensor, *rest: Any) -> tuple[Tensor, ...]:
        with deferring(True) as notes:
            results = as_tuple(function(X, *rest))
        return *results, notes.status(X)

    return call


def final_twin(cls: Any) -> Any:
    """The class of the twin, for an `Operator` whose first argument is of matrices."""
    call, results = cls.schema.split(" -> ")

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        cls.setup_context(ctx, inputs, without_status(output))
        ctx.is_final = True

    rules: dict[str, Callable[..., Any]] = {
        "compute": _with_status(cls.compute),
        "fake": lambda X, *rest: (*as_tuple(cls.fake(X, *rest)), new_info(X)),
        "setup_context": setup_context,
        "backward": lambda ctx, *grads: cls.backward(ctx, *grads[:-1]),
        "jvp": lambda ctx, *tangents: (*as_tuple(cls.jvp(ctx, *tangents)), None),
    }
    if "differentiable" in vars(cls):
        rules["differentiable"] = _with_status(cls.differentiable)
    members = {
        "schema": f"final_{call} -> ({results.strip('()')}, Tensor)",
        "batch_axes": (*cls.batch_axes, 0),
        "capturable": True,
        "deferrable": False,
        **{name: staticmethod(rule) for name, rule in rules.items()},
    }
    return type(cls)(f"Final{cls.__name__}", (cls,), members)
