"""The compiled CPU backends: one for each instruction set and way of vectorizing."""

import array
import math
import os

import torch
from torch import Tensor

from .compiled import Compiled, Job

try:
    from ... import _cpu
except ImportError as error:
    raise ImportError(
        "torch_utp's compiled module could not be loaded. Install the package with "
        "`pip install .`, or run `make build` to use it from a checkout."
    ) from error

INSTRUCTION_SETS = _cpu.instruction_sets()
is_zero, prefer_huge_pages = _cpu.is_zero, _cpu.prefer_huge_pages

# OpenMP's threads do not survive a fork, and a child that waits for them hangs.
_forked = False


def _note_fork() -> None:
    global _forked
    _forked = True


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
    info = array.array("i", bytes(4 * start[2]))
    _cpu.run((*start, info.buffer_info()[0], 0, option, rtol), 0, -1, 1)
    return not any(info)


_ONLY_ACROSS = ("det", "svd", "function", "polar")


def suits(kernel: str, A: Tensor, K: int) -> bool:
    """Whether the kernels beat the blocked backend on a first operand ``(D, *batch, M, N)``.

    For small matrices the batch and the threads play no part, so that they cannot change a result.
    Beyond, the kernels stay ahead for a while, and the longer the larger the batch is.
    """
    shape = A.shape
    M, N = shape[-2], shape[-1]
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
