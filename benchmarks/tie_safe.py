"""The cost of tie_safe: a forward and backward pass of V √w Vᵀ, over the same pass in plain torch.

Run it with ``OMP_NUM_THREADS=1 python -m benchmarks.tie_safe``.
"""

from collections.abc import Callable
from functools import partial
from statistics import median

import torch
from torch import Tensor

import torch_utp

from .timing import race


def root(A: Tensor) -> Tensor:
    w, V = torch.linalg.eigh(A)
    return (V * w.sqrt().unsqueeze(-2)) @ V.mT


def step(f: Callable[[Tensor], Tensor], A: Tensor) -> None:
    torch.autograd.grad(f(A).square().sum(), A)


def main() -> None:
    torch.manual_seed(0)
    print("| Batch | N | Plain (ms) | No tie | A tie in each item |\n|---:|---:|---:|---:|---:|")
    safe = torch_utp.tie_safe(root)
    for batch, N in (1, 4), (64, 8), (4096, 3), (256, 16), (32, 64), (1, 256):
        Q, ratios = torch.linalg.qr(torch.randn(batch, N, N, dtype=torch.float64)).Q, []
        for least in 1, 2:
            w = torch.arange(1, N + 1, dtype=torch.float64).clamp(min=least)
            A = (Q * w @ Q.mT).requires_grad_()
            # Short races, since the speed of a shared core changes within a second.
            races = [race([partial(step, f, A) for f in (root, safe)], 0.1) for _ in range(7)]
            ratios.append(f"{median(ours / plain for plain, ours in races):.2f}")
        plain = median(plain for plain, _ in races)
        print(f"| {batch} | {N} | {1e3 * plain:.1f} | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
