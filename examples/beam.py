"""A physics-informed network for a fourth-order equation: a beam on an elastic foundation.

The deflection solves u⁗ + k u = q on [0, 1], and both ends are clamped. The load q is that of
u = sin²(πx), which gives the error. The same network is trained twice, with u⁗ from Taylor mode
and from nested autograd.

Run it with ``python examples/beam.py``.
"""

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_utp

STIFFNESS = 100.0  # of the foundation
POINTS, WIDTH, STEPS = 256, 32, 400

Function = Callable[[Tensor], Tensor]


def exact(x: Tensor) -> Tensor:
    return torch.sin(math.pi * x) ** 2


def load(x: Tensor) -> Tensor:
    return -8 * math.pi**4 * torch.cos(2 * math.pi * x) + STIFFNESS * exact(x)


def by_taylor_mode(u: Function, x: Tensor) -> Tensor:
    # Each row of u depends on its own row of x, so one direction serves all points.
    return torch_utp.derivative(u, x, torch.ones_like(x), order=4)


def by_autograd(u: Function, x: Tensor) -> Tensor:
    x = x.detach().requires_grad_()
    y = u(x)
    for _ in range(4):
        (y,) = torch.autograd.grad(y.sum(), x, create_graph=True)
    return y


def train(fourth: Callable[[Function, Tensor], Tensor], steps: int = STEPS) -> tuple[float, float]:
    """The largest error of the trained deflection, and the seconds for each step."""
    torch.manual_seed(0)
    hidden = nn.Linear(1, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh()
    net = nn.Sequential(*hidden, nn.Linear(WIDTH, 1))

    def u(x: Tensor) -> Tensor:
        return 16 * (x * (1 - x)) ** 2 * net(2 * x - 1)  # clamped, whatever the network does

    x = torch.linspace(0, 1, POINTS).unsqueeze(-1)
    q = load(x)
    optimizer = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.02, total_steps=steps)
    start = time.perf_counter()
    for _ in range(steps):
        residual = fourth(u, x) + STIFFNESS * u(x) - q
        optimizer.zero_grad()
        (residual.square().mean() / q.square().mean()).backward()
        optimizer.step()
        schedule.step()
    seconds = (time.perf_counter() - start) / steps
    between = torch.linspace(0, 1, 1001).unsqueeze(-1)
    return (u(between) - exact(between)).abs().max().item(), seconds


def main() -> None:
    for name, fourth in ("torch_utp.derivative", by_taylor_mode), ("nested autograd", by_autograd):
        error, seconds = train(fourth)
        print(f"{name:20}  largest error {error:.1e}  {1e3 * seconds:.1f} ms for each step")


if __name__ == "__main__":
    main()
