"""Taylor mode against nested `torch.func.jvp`, on a small network followed by `eigh`.

Run as `python -m benchmarks.jet`. Both compute one directional derivative of the same unchanged
function, and must agree. The run fails unless Taylor mode is ahead from order 2, and at least ten
times as fast at order 6.
"""

import argparse
import sys
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn

import torch_utp

from .timing import race

Function = Callable[[Tensor], Tensor]
INPUTS, WIDTH, N = 4, 32, 6


def make_function() -> Function:
    """The eigenvalues, and the weights of the lowest state, of a matrix that a network predicts."""
    layers = [nn.Linear(INPUTS, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh()]
    network = nn.Sequential(*layers, nn.Linear(WIDTH, N * N)).double().requires_grad_(False)

    def f(x: Tensor) -> Tensor:
        A = network(x).unflatten(-1, (N, N))
        w, V = torch.linalg.eigh(A + A.mT)
        return torch.cat([w, V[..., 0] ** 2], -1)

    return f


def nested_jvp(f: Function, x: Tensor, v: Tensor, order: int) -> Tensor:
    if order == 0:
        return f(x)
    return torch.func.jvp(lambda y: nested_jvp(f, y, v, order - 1), (x,), (v,))[1]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--batch", type=int, default=1, help="points that run at once")
    parser.add_argument("--budget", type=float, default=0.4, help="seconds to time each order")
    parser.add_argument("--give-up", type=float, default=2.0, help="seconds that end nested jvp")
    options = parser.parse_args()
    torch.manual_seed(0)
    f = make_function()
    x, v = torch.randn(2, options.batch, INPUTS, dtype=torch.float64)

    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads, batch {options.batch}\n")
    print("| Order | `derivative` (ms) | Nested `jvp` (ms) | Ratio | Relative difference |")
    print("|---:|---:|---:|---:|---:|")
    ratios, theirs = {}, 0.0
    for order in range(1, 9):
        taylor_mode = partial(torch_utp.derivative, f, x, v, order)
        result = taylor_mode()
        if theirs > options.give_up:
            print(f"| {order} | {1e3 * race([taylor_mode], options.budget)[0]:.2f} | | | |")
            continue
        nested = partial(nested_jvp, f, x, v, order)
        difference = ((nested() - result).norm() / result.norm()).item()
        if not difference < 1e-8:
            raise AssertionError(f"The results of order {order} differ by {difference:.0e}.")
        ours, theirs = race([taylor_mode, nested], options.budget)
        ratios[order] = theirs / ours
        cells = f"{1e3 * ours:.2f} | {1e3 * theirs:.2f} | {ratios[order]:.1f} | {difference:.0e}"
        print(f"| {order} | {cells} |")

    targets = {order: 1 for order in ratios if order >= 2} | {6: 10}
    missed = [order for order, least in targets.items() if ratios.get(order, 0) < least]
    print(f"\nMissed, or did not time, orders {missed}." if missed else "\nAll targets are met.")
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
