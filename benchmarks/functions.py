"""Time the matrix functions against the usual code through torch, and their growth with D.

Run ``python -m benchmarks.functions``. Each figure is a ratio of median times within one run.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_utp
from torch_utp import linalg

from .timing import race


def through_eigh(f: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    def function(A: Tensor) -> Tensor:
        w, V = torch.linalg.eigh(A)
        return (V * f(w).unsqueeze(-2)) @ V.mT

    return function


def polar_through_svd(A: Tensor) -> tuple[Tensor, Tensor]:
    Q, s, Vh = torch.linalg.svd(A, full_matrices=False)
    return Q @ Vh, (Vh.mT * s.unsqueeze(-2)) @ Vh


# Ours, the usual code, and whether the input is positive definite.
FUNCTIONS = {
    "sqrtm": (linalg.sqrtm, through_eigh(torch.sqrt), True),
    "polar": (linalg.polar, polar_through_svd, False),
    "invsqrtm": (linalg.invsqrtm, through_eigh(torch.rsqrt), True),
    "logm": (linalg.logm, through_eigh(torch.log), True),
    "expm": (linalg.expm, torch.linalg.matrix_exp, False),
}


def random_matrices(shape: tuple[int, ...], definite: bool, options: dict[str, Any]) -> Tensor:
    """Gaussian matrices, or the sample covariances of twice as many Gaussian vectors as rows."""
    N = shape[-1]
    X = torch.randn(*shape[:-1], 2 * N if definite else N, **options)
    return X @ X.mT / (2 * N) if definite else X


def forward_and_backward(
    function: Callable[[Tensor], Any], A: Tensor, cotangent: Tensor
) -> Callable[[], None]:
    def call() -> None:
        results = function(A)
        results = results if isinstance(results, tuple) else (results,)
        torch.autograd.grad(results, A, [cotangent] * len(results))

    return call


def compare(args: argparse.Namespace, options: dict[str, Any]) -> None:
    print("forward + backward, µs per matrix\n")
    print("| function | N | torch_utp | torch | speed-up |\n|---|---|---|---|---|")
    for name in args.functions:
        *functions, definite = FUNCTIONS[name]
        for N in args.sizes:
            A = random_matrices((args.batch, N, N), definite, options).requires_grad_()
            calls = [forward_and_backward(f, A, torch.randn_like(A)) for f in functions]
            times = race(calls, args.budget)
            ours, usual = (1e6 * seconds / args.batch for seconds in times)
            print(f"| {name} | {N} | {ours:.2f} | {usual:.2f} | {usual / ours:.1f} |")


def growth(args: argparse.Namespace, options: dict[str, Any]) -> None:
    print("forward time at N = 8, relative to D = 4\n")
    print("| function | D = 8 | D = 16 | D = 32 |\n|---|---|---|---|")
    for name in args.functions:
        function, A = getattr(torch_utp, name), random_matrices((32, 256, 8, 8), True, options)
        calls = [partial(function, A[:D]) for D in (4, 8, 16, 32)]
        first, *rest = race(calls, args.budget)
        print(f"| {name} | " + " | ".join(f"{seconds / first:.1f}" for seconds in rest) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--functions", nargs="+", choices=FUNCTIONS, default=list(FUNCTIONS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[3, 8])
    parser.add_argument("--batch", type=int, default=10_000)
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--budget", type=float, default=1.0, help="seconds to time each row")
    parser.add_argument("--growth", action="store_true", help="time the growth with D instead")
    args = parser.parse_args()
    torch.manual_seed(0)
    print(f"{args.dtype} on {args.device}, {torch.get_num_threads()} threads")
    options = {"dtype": getattr(torch, args.dtype), "device": args.device}
    (growth if args.growth else compare)(args, options)


if __name__ == "__main__":
    main()
