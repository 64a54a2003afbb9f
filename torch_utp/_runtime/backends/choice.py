"""The one place that picks a backend."""

import contextlib
from collections.abc import Iterator
from typing import TypeVar

from torch import Tensor

from . import cpu, cuda
from .protocol import Backend

_B = TypeVar("_B")

_forced: str | None = None


def named(device: str) -> dict[str, Backend]:
    """The compiled backends that can run on a type of device."""
    if device == "cuda" and cuda.MISSING is None:
        return dict(cuda.BACKENDS)
    return dict(cpu.BACKENDS) if device == "cpu" else {}


def available(device: str) -> list[str]:
    """The names of the backends that can run on a type of device."""
    return ["blocked", *named(device)]


@contextlib.contextmanager
def forced(name: str) -> Iterator[None]:
    """Use one backend for real tensors of every size, in all threads. For tests and benchmarks.

    Tensors on a device that it cannot serve keep their usual backend.
    """
    global _forced
    names = [*available("cpu"), *named("cuda")]
    if name not in names:
        raise ValueError(f"torch_utp has no backend {name!r} here. Use one of {names}.")
    before, _forced = _forced, name
    try:
        yield
    finally:
        _forced = before


def backend_for(kernel: str, A: Tensor, blocked: _B, columns: int = 0) -> Backend | _B:
    """The backend for a first operand ``(D, batch, M, N)``. A product also gives its columns."""
    if A.is_complex() or _forced == "blocked":
        return blocked
    if _forced is not None and (backend := named(A.device.type).get(_forced)):
        return backend
    _, batch, M, N = A.shape
    if A.is_cpu and cpu.suits(kernel, batch, M, N, columns or N):
        return cpu.BEST
    if A.is_cuda and cuda.suits(kernel, A, columns or N):
        return cuda.BEST
    return blocked
