"""The one place that picks a backend."""

import contextlib
from collections.abc import Iterator

from torch import Tensor

from . import cpu, cuda
from .compiled import Compiled

_forced: str | None = None


def named(device: str) -> dict[str, Compiled]:
    """The compiled backends that can run on a type of device."""
    if device == "cuda" and cuda.MISSING is None:
        return dict(cuda.BACKENDS)
    return dict(cpu.BACKENDS) if device == "cpu" else {}


def available(device: str) -> list[str]:
    """The names of the backends that can run on a type of device."""
    return ["blocked", *named(device)]


@contextlib.contextmanager
def forced(name: str) -> Iterator[None]:
    """Use one backend for tensors of every size, in all threads. For tests and benchmarks.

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


def is_free() -> bool:
    """Whether no backend is forced."""
    return _forced is None


def compiled_for(kernel: str, A: Tensor, columns: int = 0) -> Compiled | None:
    """The compiled backend for a first operand ``(D, *batch, M, N)``, if one should take it.

    A product or a system also gives the columns of its result.
    """
    if _forced == "blocked" or A.numel() == 0:
        return None
    if _forced is not None and (backend := named(A.device.type).get(_forced)):
        return backend
    if A.is_cpu:
        return cpu.BEST if cpu.suits(kernel, A, columns or A.shape[-1]) else None
    return cuda.BEST if A.is_cuda and cuda.suits(kernel, A, columns or A.shape[-1]) else None
