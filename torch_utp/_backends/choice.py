"""The one place that picks a backend."""

import contextlib
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from . import blocked, cpu

_forced: str | None = None


def _named(device: str) -> dict[str, Any]:
    return {"blocked": blocked} | (cpu.BACKENDS if device == "cpu" else {})


def available(device: str) -> list[str]:
    """The names of the backends that can run on a type of device."""
    return list(_named(device))


@contextlib.contextmanager
def forced(name: str) -> Iterator[None]:
    """Use one backend for real tensors of every size, in all threads. For tests and benchmarks."""
    global _forced
    before, _forced = _forced, name
    try:
        yield
    finally:
        _forced = before


def backend_for(kernel: str, A: Tensor, columns: int = 0) -> Any:
    """The backend for a first operand ``(D, batch, M, N)``. A product also gives its columns."""
    if A.is_complex():
        return blocked
    if _forced is not None:
        return _named(A.device.type)[_forced]
    _, batch, M, N = A.shape
    if A.is_cpu and cpu.suits(kernel, batch, M, N, columns or N):
        return cpu.BEST
    return blocked
