"""The compiled CPU backends: one for each instruction set and way of vectorizing."""

import array
import ctypes
import functools
import importlib.util
import math
import os
import sys
from pathlib import Path

import torch
from torch import Tensor

from .compiled import Compiled, Job

if sys.platform == "darwin":
    # The module brings no OpenMP runtime, as a second one aborts. It must see torch's.
    for _library in Path(torch.__file__).parent.glob("lib/lib*omp*.dylib"):
        ctypes.CDLL(str(_library), ctypes.RTLD_GLOBAL)

MISSING: str | None = None  # why there are no kernels
try:
    from ... import _cpu
except ImportError as _error:
    _built = importlib.util.find_spec("torch_utp._cpu") is not None
    MISSING = f"they do not load: {_error}" if _built else "they were not compiled"
    INSTRUCTION_SETS = []

    def is_zero(address: int, size: int, /) -> bool:
        return not ctypes.string_at(address, size).strip(b"\0")

    def prefer_huge_pages(address: int, size: int, /) -> None:
        pass
else:
    INSTRUCTION_SETS = _cpu.instruction_sets()
    is_zero, prefer_huge_pages = _cpu.is_zero, _cpu.prefer_huge_pages


@functools.cache
def _warn_of_absence() -> None:
    from ..report import warn  # which imports this module

    remedy = "Install again where there is a C++ compiler, or run `make build` in a checkout."
    warn(
        f"torch_utp runs without its kernels ({MISSING}), and is many times slower on small "
        f"matrices. {'They do not build on Windows.' if os.name == 'nt' else remedy}"
    )


# OpenMP's threads do not survive a fork, and a child that waits for them hangs.
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def _threads() -> int:
    return 1 if _forked else torch.get_num_threads()


def _backend(instruction_set: int, layout: int) -> Compiled:
    def launch(job: Job, X: Tensor) -> None:
        try:
            _cpu.run(job, instruction_set, layout, _threads())
        except MemoryError:
            raise MemoryError(
                f"torch_utp: there is no memory for the workspace of shape {tuple(X.shape)}. "
                "Use fewer coefficients, or fewer threads."
            ) from None

    return Compiled(launch)


BEST = _backend(0, -1)
BACKENDS = {
    f"{name}-{layout}": _backend(index, code)
    for index, name in enumerate(INSTRUCTION_SETS)
    for code, layout in enumerate(("across", "within"))
}


def succeeds(start: Job, option: int, rtol: float) -> bool:
    """Run a small job, given up to its operands, on this thread. True if it marks no item."""
    if MISSING is not None:
        return False
    info = array.array("i", bytes(4 * start[2]))
    _cpu.run((*start, info.buffer_info()[0], 0, option, rtol), 0, -1, 1)
    return not any(info)


_ONLY_ACROSS = ("det", "svd", "function", "polar")


def suits(kernel: str, A: Tensor, K: int) -> bool:
    """Whether the kernels beat the blocked backend on a first operand ``(D, *batch, M, N)``.

    For small matrices the batch and the threads play no part, so that they cannot change a result.
    Beyond, the kernels stay ahead for a while, and the longer the larger the batch is.
    """
    if MISSING is not None:
        _warn_of_absence()
        return False
    shape = A.shape
    M, N = shape[-2], shape[-1]
    if kernel == "general":  # whose blocked code is slow
        most = 64 if math.prod(shape[1:-2]) < 8 else 128
        return most >= N and shape[0] * N * N <= 2**16
    if kernel == "pivoting":  # likewise
        most = 2**14 if math.prod(shape[1:-2]) < 8 else 2**16
        return N <= 4096 and most >= M * N
    if A.is_complex() or kernel in _ONLY_ACROSS:
        # Each lane of a register takes a matrix, so a lone one wastes time and workspace.
        columns, batch = max(N, K), math.prod(shape[1:-2])
        if columns > 48 and kernel not in _ONLY_ACROSS:
            return columns <= 128 and batch >= 16 and shape[0] * M * columns <= 2**15
        fits = M * columns <= 8192 and shape[0] * M * columns <= 2**18
        return fits and columns <= (16 if batch < 8 else 48)
    if max(N, K) <= 128 and M <= 1024:
        return True
    busy = min(1.0, math.prod(shape[1:-2]) / torch.get_num_threads())
    largest = (224 if kernel == "lu" else 320) * math.pow(busy, 0.5 if kernel == "qr" else 0.75)
    return kernel != "matmul" and max(N, 128) >= K and largest >= N and 2**17 * busy >= M * N
