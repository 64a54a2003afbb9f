"""The cost of tie_safe over plain torch: for V √w Vᵀ without a tie and with one, and at other ties.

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


def hencky(F: Tensor) -> Tensor:
    strains = torch.linalg.svdvals(F).log()
    return strains.square().sum() + strains.sum(-1).square().sum()


def whitened(X: Tensor) -> Tensor:
    w, V = torch.linalg.eigh(X.mT @ X)
    return X @ (V * (w + 0.01).rsqrt().unsqueeze(-2)) @ V.mT


def lowest_of_two_copies(X: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(torch.kron(torch.eye(2).unsqueeze(0), X + X.mT))[:, 0]


def rayleigh(A: Tensor) -> Tensor:
    V = torch.linalg.eigh(A).eigenvectors
    return V * (V.mT @ (A + A.mT) @ V).diagonal(0, -2, -1).exp().unsqueeze(-2) @ V.mT


def backward(f: Function, A: Tensor) -> None:
    torch.autograd.grad(f(A := A.detach().requires_grad_()).square().sum(), A)


def weighted(f: Function, A: Tensor) -> None:
    y = f(A := A.detach().requires_grad_())
    torch.autograd.grad(y, A, torch.rand_like(y))


def grad(f: Function, A: Tensor) -> None:
    torch.func.grad(lambda A: f(A).square().sum())(A)


def jvp(f: Function, A: Tensor) -> None:
    torch.func.jvp(f, (A,), (A,))


def each(f: Function, A: Tensor) -> None:
    torch.func.vmap(torch.func.grad(lambda A: f(A).square().sum()))(A)


def _ratio(step: Callable[[Function, Tensor], None], A: Tensor, function: Function = root) -> float:
    # Short races, since the speed of a shared core changes within a second.
    runs = [partial(step, f, A) for f in (function, torch_utp.tie_safe(function))]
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
    print("\n| Program | `backward` |\n|---|---:|")
    for name, f, A in (
        ("The Hencky energy of 4096 elements at rest", hencky, torch.eye(3).repeat(4096, 1, 1)),
        ("Whitening 32 sets of 16 samples with 32 features", whitened, torch.randn(32, 16, 32)),
        (
            "The lowest eigenvalue of 256 doubled 8×8 matrices",
            lowest_of_two_copies,
            torch.randn(256, 8, 8),
        ),
        (
            "A function of Vᵀ A V at 256 identities of size 8",
            rayleigh,
            torch.eye(8).repeat(256, 1, 1),
        ),
    ):
        print(f"| {name} | {_ratio(weighted, A, f):.1f} |", flush=True)


if __name__ == "__main__":
    main()
