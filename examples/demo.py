"""Fit a small model through the higher Taylor coefficients of QR and eigh.

A network turns a point x into a curve of matrices A(t) = A0 + t A1. It never sees the true curves,
only how two things bend and twist along them: the diagonal of R(t) in A(t) = Q(t) R(t), and the
eigenvalues of A(t)ᵀ A(t). Both are given up to their third derivatives.
"""

from collections.abc import Callable

import torch
from torch import Tensor

import torch_utp

N, ORDER = 3, 3


class Curves(torch.nn.Module):
    """Maps points (batch, 2) to polynomials (ORDER + 1, batch, N, N)."""

    def __init__(self) -> None:
        super().__init__()
        self.net = torch.nn.Sequential(
            torch.nn.Linear(2, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2 * N * N)
        )
        self.register_buffer("center", torch.diag(torch.arange(1.0, N + 1)))

    def forward(self, x: Tensor) -> Tensor:
        offset, slope = self.net(x).unflatten(-1, (2, N, N)).tanh().unbind(-3)
        return torch_utp.taylor(self.center + 0.1 * offset, slope, order=ORDER)


def observe(A: Tensor) -> Tensor:
    """Coefficients 1 to ORDER of diag(R) and of the eigenvalues."""
    R = torch_utp.qr(A, positive=True).R
    w = torch_utp.eigh(torch_utp.matmul(A.mT, A)).eigenvalues
    return torch.cat([R.diagonal(dim1=-2, dim2=-1), w], dim=-1)[1:]


def train(
    steps: int = 200, log: Callable[[int, float], None] = lambda step, loss: None
) -> list[float]:
    torch.manual_seed(0)
    x = torch.randn(256, 2)
    with torch.no_grad():
        target = observe(Curves()(x))
    spread = target.std(dim=1, keepdim=True)

    model = Curves()
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    losses = []
    for step in range(steps + 1):
        loss = ((observe(model(x)) - target) / spread).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        log(step, losses[-1])
    return losses


def show(step: int, loss: float) -> None:
    if step % 20 == 0:
        print(f"step {step:3d}   loss {loss:.4f}")


if __name__ == "__main__":
    train(log=show)
