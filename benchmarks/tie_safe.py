"""The cost of tie_safe: a forward and backward pass of V √w Vᵀ, over the same pass in plain torch.

Run it with ``OMP_NUM_THREADS=1 python -m benchmarks.tie_safe``.
"""

from collections.abc import Callable
from functools import partial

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
    for batch, N in (1, 4), (4096, 3), (256, 16), (32, 64), (1, 256):
        Q, ratios = torch.linalg.qr(torch.randn(batch, N, N, dtype=torch.float64)).Q, []
        for least in 1, 2:
            w = torch.arange(1, N + 1, dtype=torch.float64).clamp(min=least)
            A = (Q * w @ Q.mT).requires_grad_()
            plain, ours = race([partial(step, root, A), partial(step, safe, A)], 2)
            ratios.append(f"{ours / plain:.2f}")
        print(f"| {batch} | {N} | {1e3 * plain:.1f} | {' | '.join(ratios)} |")


if __name__ == "__main__":
    main()
