"""What `accelerate` gains, on a call and on a whole step. Run as `python -m benchmarks.accelerate`.

With --edges it finds the least batches that pay, for `_programs/acceleration/gains.py`.
"""

import argparse
import timeit
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch
from torch import Tensor

import torch_utp
from torch_utp import accelerate
from torch_utp._programs.acceleration import gains

from .timing import race

L = torch.linalg
SIZES = (3, 16384), (8, 4096), (32, 256)
CALLS: dict[str, Callable[[Tensor], Any]] = {
    name: getattr(L, name, None) for name in gains.LEAST_BATCH
} | {
    "cholesky and its backward": lambda A: L.cholesky(A.requires_grad_()).backward(A.detach()),
    "solve": lambda A: L.solve(A, A[..., :1]),
    "solve_triangular": lambda A: L.solve_triangular(A, A, upper=True),
}


def positive(N: int, batch: int, dtype: torch.dtype = torch.float32) -> Tensor:
    X = torch.randn(batch, N, 2 * N, dtype=dtype)
    return X @ X.mH / (2 * N)


def logarithm(A: Tensor) -> Tensor:
    w, V = L.eigh(A)
    return V * w.log().unsqueeze(-2) @ V.mT


def trainer(layer: Callable[[Tensor], Tensor], C: Tensor) -> Callable[[], None]:
    """A step of Adam on W, through layer(W C Wᵀ)."""
    W = torch.eye(C.shape[-1], requires_grad=True)
    optimizer, target = torch.optim.Adam([W], lr=1e-4), torch.randn_like(C)

    def step() -> None:
        optimizer.zero_grad()
        (layer(W @ C @ W.mT) - target).square().mean().backward()
        optimizer.step()

    return step


def speedups(budget: float) -> None:
    print("| | " + " | ".join(f"{N} × {batch}" for N, batch in SIZES) + " |")
    print("|---|" + "---:|" * len(SIZES))

    def row(title: str, make: Callable[[Tensor], Callable[[], Any]], ours: Any = None) -> None:
        cells = []
        for size in SIZES:
            A = positive(*size)
            runs = make(A), ours(A) if ours else accelerate()(make(A))
            theirs, mine = race(runs, budget)
            cells.append(f"{theirs / mine:.1f}")
        print(f"| {title} | {' | '.join(cells)} |", flush=True)

    for name, call in CALLS.items():
        row(
            f"`{name}`".replace(" and its backward`", "` and its backward"),
            lambda A, call=call: partial(call, A),
        )
    layers = {
        "a logarithm by `eigh`": (logarithm, torch_utp.linalg.logm),
        "`qr`": (lambda A: L.qr(A).Q, lambda A: torch_utp.linalg.qr(A).Q),
        "`cholesky`": (L.cholesky, torch_utp.linalg.cholesky),
    }
    for name, (plain, own) in layers.items():
        row(f"A step through {name}", partial(trainer, plain))
        row("The same with `torch_utp.linalg`", partial(trainer, plain), partial(trainer, own))


def overhead() -> None:
    A = positive(3, 1)[0]

    def microseconds() -> float:
        return min(timeit.repeat(partial(L.eigh, A), number=100, repeat=10)) * 1e4

    before = microseconds()
    with accelerate():
        inside = microseconds()
    print(f"One eigh: {before:.0f} µs, {inside:.0f} in a block, {microseconds():.0f} after it.\n")


def least_batch(call: Callable[[Tensor], Any], N: int, dtypes: list[torch.dtype]) -> int:
    """The first power of two at which torch takes a quarter longer in both precisions, or 0."""
    batch = 2
    for dtype in dtypes:
        while batch * N * N <= 2**17:
            A = positive(N, batch, dtype)
            runs = partial(call, A), partial(accelerate()(call), A)
            theirs, ours = (min(timeit.repeat(run, number=1, repeat=3)) for run in runs)
            if theirs > 1.25 * ours:
                break
            batch *= 2
        else:
            return 0
    return batch


def edges(names: list[str]) -> None:
    everywhere = dict.fromkeys(gains.LEAST_BATCH, ([1] * len(gains.SIZES),) * 2)
    fields = [torch.float64, torch.float32], [torch.complex128, torch.complex64]
    for name in names:
        table: tuple[list[int], ...] = [], []
        for found, dtypes in zip(table, fields, strict=True):
            for low, high in zip((1, *gains.SIZES), gains.SIZES, strict=False):
                with mock.patch.dict(gains.LEAST_BATCH, everywhere):
                    ends = [least_batch(CALLS[name], N, dtypes) for N in (low + 1, high)]
                found.append(max(ends) if all(ends) else 0)
                if not ends[1] and high >= 32:
                    break
        print(f'    "{name}": {table},', flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerate", description=__doc__)
    parser.add_argument("--edges", nargs="*", metavar="FUNCTION", help="all, if none is named")
    parser.add_argument("--budget", type=float, default=0.5, help="seconds to time each cell")
    options = parser.parse_args()
    torch.manual_seed(0)
    if options.edges is None:
        overhead()
        speedups(options.budget)
    else:
        edges(options.edges or list(CALLS))


if __name__ == "__main__":
    main()
