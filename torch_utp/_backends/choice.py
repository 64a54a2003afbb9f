"""The one place that picks a backend."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from . import blocked


def available(device: str) -> list[str]:
    """The names of the backends that can run on a type of device."""
    return ["blocked"]


@contextlib.contextmanager
def forced(name: str) -> Iterator[None]:
    """Use one backend for real tensors of every size, in all threads. For tests and benchmarks."""
    yield


def backend_for(kernel: str, A: Tensor, columns: int = 0) -> Any:
    return blocked
