"""The short way from a function of `torch_utp.linalg` to its kernel.

On a small matrix, the layers for polynomials, options and derivatives outlast the kernel many times
over. A call that needs none of them comes here. If the kernel marks an item, the call starts again
the long way, so both ways have the same results and errors.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch

from .._runtime.backends import cpu
from .._runtime.backends.choice import is_free
from .._runtime.codes import DEFAULT_RTOL, Form, Kernel, Read, Signs, Use
from .._runtime.dispatch import is_bare
from ..return_types import QR, SVD, Eigh, Slogdet

_MOST_ROWS, _MOST_ENTRIES = 16, 4096


class _Way(NamedTuple):
    kernel: int
    # After A, for each operand its axes beside the batch, or "-" to leave it out.
    operands: tuple[str, ...]
    result: Callable[..., Any] = lambda *results: results[-1]
    option: int = 0
    rtol: float = DEFAULT_RTOL
    K: int = 0


def _fractional(p: float) -> _Way:
    return _Way(Kernel.FUNCTION, ("-", "N", "NN", "NN"), option=Use.FACTORS, rtol=p, K=1)


_WAYS = {
    "qr": _Way(Kernel.QR, ("NN", "NN"), QR, Signs.LAPACK),
    "eigh": _Way(Kernel.EIGH, ("N", "NN"), Eigh, Read.CHECKED_SYMMETRIC_PART),
    "eigvalsh": _Way(Kernel.EIGH, ("N",), option=Read.CHECKED_SYMMETRIC_PART),
    "svd": _Way(Kernel.SVD, ("NN", "N", "NN"), lambda U, s, V: SVD(U, s, V.mT), Use.SERIES),
    "svdvals": _Way(Kernel.SVD, ("-", "N"), option=Use.FACTORS),
    "cholesky": _Way(Kernel.CHOLESKY, ("NN",), option=Read.CHECKED_SYMMETRIC_PART),
    "inv": _Way(Kernel.LU, ("-", "NN"), option=Form.JUDGED),
    "det": _Way(Kernel.LU, ("-", "-", "")),
    "slogdet": _Way(Kernel.LU, ("-", "-", "", ""), Slogdet),
    "expm": _Way(Kernel.EXPONENTIAL, ("-", "NN"), K=1),
    "sqrtm": _fractional(0.5),
    "invsqrtm": _fractional(-0.5),
    "logm": _fractional(0.0),
}


def direct(name: str) -> Callable[[Any], Any] | None:
    """The function of one real square matrix, or of a few. It returns None if it does not serve."""
    if (way := _WAYS.get(name)) is None:
        return None
    kernel, operands, result, option, rtol, K = way

    def call(A: Any) -> Any:
        if not (is_bare(A) and A.is_cpu and is_free()):
            return None
        shape, dtype = A.shape, A.dtype
        is_double = dtype is torch.float64
        if len(shape) not in (2, 3) or not (is_double or dtype is torch.float32):
            return None
        N, batch = shape[-1], shape[0] if len(shape) == 3 else 1
        if shape[-2] != N or N > _MOST_ROWS or not 0 < batch * N * N <= _MOST_ENTRIES:
            return None
        fields: list[tuple[int, ...] | None] = [(A.data_ptr(), 0, *(0, *A.stride())[-3:])]
        results = []
        for axes in operands:
            if axes == "-":
                fields.append(None)
                continue
            results.append(X := A.new_empty(shape[: len(shape) - 2 + len(axes)]))
            fields.append((X.data_ptr(), 0, N ** len(axes), N, 1))
        job = kernel, is_double, batch, 1, N, N, K or N, fields
        return result(*results) if cpu.succeeds(job, option, rtol) else None

    return call
