"""The cost of tie_safe: a forward and backward pass of V √w Vᵀ, over the same pass in plain torch.

Run it with ``OMP_NUM_THREADS=1 python -m benchmarks.tie_safe``.
"""

import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torch_utp


def root(A: Tensor) -> Tensor:
    w, V = torch.linalg.eigh(A)
    return (V * w.sqrt().unsqueeze(-2)) @ V.mT


def seconds(f: Callable[[Tensor], Tensor], A: Tensor) -> float:
    start = time.process_time()
    torch.autograd.grad(f(A).square().sum(), A)
    return time.process_time() - start


def main() -> None:
    torch.manual_seed(0)
    print("| Batch | N | Plain (ms) | No tie | A tie in each item |\n|---:|---:|---:|---:|---:|")
    safe = torch_utp.tie_safe(root)
    for batch, N in (1, 4), (4096, 3), (256, 16), (32, 64), (1, 256):
        Q, ratios = torch.linalg.qr(torch.randn(batch, N, N, dtype=torch.float64)).Q, []
        for least in 1, 2:
            w = torch.arange(1, N + 1, dtype=torch.float64).clamp(min=least)
            A = (Q * w @ Q.mT).requires_grad_()
            pairs = [(seconds(root, A), seconds(safe, A)) for _ in range(8)]
            plain, ours = map(statistics.median, zip(*pairs, strict=True))
            ratios.append(f"{ours / plain:.2f}")
        print(f"| {batch} | {N} | {1e3 * plain:.1f} | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
