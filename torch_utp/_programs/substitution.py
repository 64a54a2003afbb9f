"""Replacing the tensors that a function closes over, as it passes them to torch."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import linalg
from .._engine.value import map_tensors

# Given the function of torch that is being called, or None, and one of its tensors.
Substitute = Callable[[Any, Tensor], Tensor]
_CALLING_BACK = {linalg.funm, linalg.svd_funm}  # these run a function of the user's


class _Current(threading.local):
    substitute: Substitute | None = None


current = _Current()


def _call_back(substitute: Substitute, f: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with substituting(substitute):
        return f(x)


class _Mode(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        substitute, kwargs = current.substitute, kwargs or {}
        if substitute is None:
            return func(*args, **kwargs)

        def replace(value: Any) -> Any:
            if func in _CALLING_BACK and callable(value):
                return partial(_call_back, substitute, value)
            return map_tensors(lambda x: substitute(func, x), value)

        with substituting(None):
            return func(*map(replace, args), **{name: replace(x) for name, x in kwargs.items()})


@contextmanager
def substituting(substitute: Substitute | None) -> Iterator[None]:
    """In the block, `substitute` takes the place of any earlier one."""
    outer, current.substitute = current.substitute, substitute
    try:
        with _Mode() if substitute else nullcontext():
            yield
    finally:
        current.substitute = outer
