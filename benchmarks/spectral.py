"""Time `funm` and its kin against the same by hand in torch: forward and backward, in float32.

Run ``python -m benchmarks.spectral``. Each figure is a ratio of median times within one run.
"""

import torch
from torch import Tensor

from torch_utp import linalg

from .functions import forward_and_backward, random_matrices, through_eigh
from .timing import race

SHAPES = [(1, 3), (100, 3), (1000, 3), (10_000, 3), (1000, 8), (100, 32), (1, 256)]


def svd_tanh(A: Tensor) -> Tensor:
    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    return (U * s.tanh().unsqueeze(-2)) @ Vh


def rank_two(A: Tensor) -> Tensor:
    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    return (U[..., :2] * s[..., None, :2]) @ Vh[..., :2, :]


def rotation(A: Tensor) -> Tensor:
    U, _, Vh = torch.linalg.svd(A)
    sign = torch.linalg.det(U @ Vh).detach()[..., None, None]
    return torch.cat([U[..., :-1], U[..., -1:] * sign], -1) @ Vh


# Ours, the code by hand, and whether the input is positive definite.
FUNCTIONS = {
    "funm(A, log)": (lambda A: linalg.funm(A, torch.log), through_eigh(torch.log), True),
    "svd_funm(A, tanh)": (lambda A: linalg.svd_funm(A, torch.tanh), svd_tanh, False),
    "low_rank(A, 2)": (lambda A: linalg.low_rank(A, 2), rank_two, False),
    "nearest_rotation(A)": (linalg.nearest_rotation, rotation, False),
}


def main() -> None:
    torch.manual_seed(0)
    print(f"time by hand over ours, {torch.get_num_threads()} threads\n")
    print("| N × batch | " + " | ".join(f"{N} × {batch}" for batch, N in SHAPES) + " |")
    print("|---" * (len(SHAPES) + 1) + "|")
    for name, (*functions, definite) in FUNCTIONS.items():
        ratios = []
        for batch, N in SHAPES:
            A = random_matrices((batch, N, N), definite, {}).requires_grad_()
            calls = [forward_and_backward(f, A, torch.randn_like(A)) for f in functions]
            ours, by_hand = race(calls, 0.5)
            ratios.append(f"{by_hand / ours:.2f}")
        print(f"| `{name}` | " + " | ".join(ratios) + " |")


if __name__ == "__main__":
    main()
