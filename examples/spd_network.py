"""Train a network on covariance matrices, from weights that start at the identity.

Its layers are those of an SPD network: congruences, a floor under the eigenvalues, and a logarithm.
Each input is the covariance of white noise plus one signal, so all its eigenvalues but one are
tied, and an identity layer keeps them so. The class is the direction that the signal lies near.

Run it with ``python examples/spd_network.py``.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import torch_utp

SIZE, CLASSES = 5, 3


def on_eigenvalues(f: Callable[[Tensor], Tensor], C: Tensor) -> Tensor:
    w, V = torch.linalg.eigh(C)
    return (V * f(w).unsqueeze(-2)) @ V.mT


class Network(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.first, self.second = nn.Parameter(torch.eye(SIZE)), nn.Parameter(torch.eye(SIZE))
        self.classify = nn.Linear(SIZE * SIZE, CLASSES)

    def forward(self, C: Tensor) -> Tensor:
        C = on_eigenvalues(lambda w: w.clamp(min=1e-2), self.first @ C @ self.first.mT)
        C = on_eigenvalues(torch.log, self.second @ C @ self.second.mT)
        return self.classify(C.flatten(-2))


def make_data(samples: int = 96) -> tuple[Tensor, Tensor]:
    labels = torch.arange(samples) % CLASSES
    signal = torch.eye(SIZE)[labels] + 0.25 * torch.randn(samples, SIZE)
    return torch.eye(SIZE) + signal.unsqueeze(-1) * signal.unsqueeze(-2), labels


def first_gradient(network: nn.Module, C: Tensor, labels: Tensor) -> Tensor:
    """Of the loss, in the weights of the first layer."""
    loss = nn.functional.cross_entropy(network(C), labels)
    return torch.autograd.grad(loss, network.first)[0]


def train(network: nn.Module, C: Tensor, labels: Tensor, steps: int = 30) -> list[float]:
    optimizer, losses = torch.optim.Adam(network.parameters(), lr=0.05), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(network(C), labels)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    return losses


def main() -> None:
    torch.manual_seed(0)
    plain, (C, labels) = Network(), make_data()
    safe = torch_utp.tie_safe(plain)
    for name, network in ("plain torch", plain), ("tie_safe", safe):
        print(
            f"norm of the first gradient by {name}: {first_gradient(network, C, labels).norm():.4g}"
        )
    losses = train(safe, C, labels)
    print(f"loss: {losses[0]:.3f} at the start, {losses[-1]:.3f} after {len(losses)} steps")
    C, labels = make_data(600)
    print(f"accuracy on new data: {(safe(C).argmax(-1) == labels).float().mean():.0%}")


if __name__ == "__main__":
    main()
