"""The cost of tie_safe: a derivative of V √w Vᵀ without a tie and with one, over plain torch.

Run it with ``OMP_NUM_THREADS=1 python -m benchmarks.tie_safe``.
"""

from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from torch import Tensor

import torch_utp

from .timing import race

Function = Callable[[Tensor], Tensor]


def root(A: Tensor) -> Tensor:
    w, V = torch.linalg.eigh(A)
    return (V * w.sqrt().unsqueeze(-2)) @ V.mT


def backward(f: Function, A: Tensor) -> None:
    torch.autograd.grad(f(A := A.detach().requires_grad_()).square().sum(), A)


def grad(f: Function, A: Tensor) -> None:
    torch.func.grad(lambda A: f(A).square().sum())(A)


def jvp(f: Function, A: Tensor) -> None:
    torch.func.jvp(f, (A,), (A,))


def each(f: Function, A: Tensor) -> None:
    torch.func.vmap(torch.func.grad(lambda A: f(A).square().sum()))(A)


def _ratio(step: Callable[[Function, Tensor], None], A: Tensor) -> float:
    # Short races, since the speed of a shared core changes within a second.
    runs = [partial(step, f, A) for f in (root, torch_utp.tie_safe(root))]
    return median(ours / plain for plain, ours in (race(runs, 0.06) for _ in range(5)))


def main() -> None:
    torch.manual_seed(0)
    steps = backward, grad, jvp, each
    print("| Batch | N | `backward` | `grad` | `jvp` | `vmap` of `grad` |\n" + "|---:" * 6 + "|")
    for batch, N in (1, 4), (16, 8), (64, 8), (4096, 3), (256, 16), (32, 64), (1, 256):
        Q = torch.linalg.qr(torch.randn(batch, N, N, dtype=torch.float64)).Q
        w = torch.arange(1, N + 1, dtype=torch.float64)
        apart, tied = (Q * w.clamp(min=least) @ Q.mT for least in (1, 2))
        cells = [f"{_ratio(s, apart):.2f} / {_ratio(s, tied):.1f}" for s in steps]
        print(f"| {batch} | {N} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
