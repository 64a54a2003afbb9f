"""The context manager."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch

from ..._runtime import torch_private as private
from ..._runtime.compiling import opaque
from .routing import install, switch

_P = ParamSpec("_P")
_R = TypeVar("_R")

_TRACED = (
    "torch_utp.accelerate() acts while a graph runs, and cannot be part of one. Put it around the "
    "call of the compiled function."
)


class accelerate:
    """A context manager and decorator under which `torch.linalg` runs on this package's kernels.

    It serves batches of small matrices on the CPU, where the kernels are faster, and leaves every
    other call to torch. Results differ from torch's by rounding, and by the signs of eigenvectors
    and singular vectors. Errors, ``info`` and the derivatives at ties stay torch's.

    It nests, and holds for the current thread.

    Args:
        enabled: False hands the block back to torch.
    """

    def __init__(self, enabled: bool = True) -> None:
        if not isinstance(enabled, bool):
            raise TypeError(
                f"accelerate takes True or False, not a {type(enabled).__name__}. As a decorator "
                "it needs its parentheses: @accelerate(), or accelerate()(f)."
            )
        self.enabled = enabled

    @opaque
    def __enter__(self) -> None:
        if torch.compiler.is_dynamo_compiling():
            private.break_graph(_TRACED)
        if self.enabled:
            install()
        switch.earlier.append(switch.on)
        switch.on = self.enabled

    @opaque
    def __exit__(self, *exception: object) -> None:
        switch.on = switch.earlier.pop()

    def __call__(self, f: Callable[_P, _R]) -> Callable[_P, _R]:
        @functools.wraps(f, updated=())
        def accelerated(*args: Any, **kwargs: Any) -> _R:
            with self:
                return f(*args, **kwargs)

        private.skip_frame(accelerated)
        return accelerated
