"""The table of `python -m torch_utp --benchmark`: errors and times beside torch's, in float32."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from . import linalg
from ._linalg.eigh.api import eigh
from ._linalg.qr.api import qr

SIZES = (3, 8, 16)
ENTRIES = 1 << 22  # in one coefficient of the largest batch
_D = 4
_HEADER = (
    *("Function", "N", "Error", "Error of torch"),
    *("Value, ns", "Speed-up", f"Order {_D - 1}, ns", "Speed-up", "× copy"),
)
# For a series, for an ordinary tensor, and torch's own.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], ...]] = {
    "qr": (qr, linalg.qr, torch.linalg.qr),
    "eigh": (eigh, linalg.eigh, torch.linalg.eigh),
}


def _series(batch: int, N: int, device: torch.device) -> Tensor:
    """Symmetric, with eigenvalues near 1, ..., N in a random basis."""
    generator = torch.Generator().manual_seed(0)
    noise = torch.randn(_D, 64, N, N, generator=generator)
    basis = torch.linalg.qr(noise[0]).Q
    A = noise / (8 * math.sqrt(N))
    A[0] += (basis * torch.arange(1, N + 1)) @ basis.mT / 2
    return (A + A.mT).to(device).repeat(1, -(-batch // 64), 1, 1)[:, :batch].contiguous()


def _nested(function: Callable[..., Any], A: Tensor) -> Sequence[Tensor]:
    """The last coefficient of each result, by forward mode nested in itself."""

    def along(t: Tensor) -> Any:
        X = A[-1]
        for coefficient in reversed(A[:-1].unbind()):
            X = X * t + coefficient
        return tuple(function(X))

    def slope(f: Callable[[Tensor], Any]) -> Callable[[Tensor], Any]:
        return lambda t: torch.func.jvp(f, (t,), (torch.ones_like(t),))[1]

    f: Callable[[Tensor], Any] = along
    for _ in range(_D - 1):
        f = slope(f)
    return [X / math.factorial(_D - 1) for X in f(A.new_zeros(()))]


def _error(actual: Sequence[Tensor], expected: Sequence[Tensor]) -> float:
    """Of magnitudes, since the signs of vectors are free."""
    pairs = zip(actual, expected, strict=True)
    return max(float((X.cpu().abs() - Y.abs()).abs().max() / Y.abs().max()) for X, Y in pairs)


def _nanoseconds(run: Callable[[Tensor], object], A: Tensor) -> float:
    """The least time for one item. The batch grows until it is all of A, or takes 50 ms."""

    def seconds(X: Tensor) -> float:
        if X.is_cuda:
            torch.cuda.synchronize(X.device)
        start = time.perf_counter()
        run(X)
        if X.is_cuda:
            torch.cuda.synchronize(X.device)
        return time.perf_counter() - start

    batch = min(64, A.shape[1])
    seconds(A[:, :batch])
    while seconds(A[:, :batch]) < 0.05 and batch < A.shape[1]:
        batch = min(4 * batch, A.shape[1])
    return 1e9 * min(seconds(A[:, :batch]) for _ in range(3)) / batch


def _row(name: str, N: int, device: torch.device) -> tuple[list[str], bool]:
    series, ordinary, theirs = _FUNCTIONS[name]
    A = _series(max(ENTRIES // N**2, 1), N, device)
    few = A[:, :64]
    expected, results = _nested(theirs, few.cpu().double()), series(few)
    error = _error([X[-1] for X in results], expected)
    value, order = _nanoseconds(lambda X: ordinary(X[0]), A), _nanoseconds(series, A)
    # A copy reads and writes each of its bytes.
    copies = (few.nbytes + sum(X.nbytes for X in results)) / (2 * few.nbytes)
    copy = copies * _nanoseconds(torch.clone, A)
    try:
        their_error = f"{_error(_nested(theirs, few), expected):.0e}"
        their_value = _nanoseconds(lambda X: theirs(X[0]), A)
        their_order = _nanoseconds(lambda X: _nested(theirs, X), A)
    except RuntimeError:  # cuSOLVER refuses some large batches
        their_error, their_value, their_order = "failed", math.nan, math.nan
    times = value, their_value / value, order, their_order / order, order / copy
    return [name, str(N), f"{error:.0e}", their_error, *(f"{x:.1f}" for x in times)], error < 1e-3


def table(device: torch.device) -> Iterator[tuple[str, bool]]:
    """Lines of Markdown, each with whether its results were right."""
    notes = (
        f"Times are for one matrix of a batch, in float32 on {device}.",
        f"Errors are those of coefficient {_D - 1}, against torch in float64 on the CPU.",
        "Speed-ups are over torch.linalg, with nested torch.func.jvp for a series.",
        "The copy moves as many bytes as that series and its results.",
    )
    for line in (*notes, "", f"| {' | '.join(_HEADER)} |", "|---" * len(_HEADER) + "|"):
        yield line, True
    for name in _FUNCTIONS:
        for N in SIZES:
            cells, right = _row(name, N, device)
            yield f"| {' | '.join(cells)} |{'' if right else ' WRONG'}", right
