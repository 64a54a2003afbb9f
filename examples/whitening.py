"""Learn a whitening layer whose covariance starts at the identity.

The layer maps x to C^(-1/2) x, with C = L Lᵀ and L a parameter. Training makes its output white,
which happens where C is the covariance of the data. At the start every eigenvalue of C is 1.
The loss is smooth there, but the gradient through torch.linalg.eigh divides by the gaps.

Run it with ``python examples/whitening.py``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

import torch_utp


def invsqrtm_through_eigh(C: Tensor) -> Tensor:
    w, V = torch.linalg.eigh(C)
    return (V * w.rsqrt()) @ V.mT


def make_data(samples: int = 2000, features: int = 6) -> Tensor:
    """Centred samples, one a row, whose neighbouring features are correlated."""
    index = torch.arange(features, dtype=torch.float64)
    covariance = 2 * 0.6 ** (index - index[:, None]).abs()
    X = torch.randn(samples, features, dtype=torch.float64) @ torch.linalg.cholesky(covariance).mT
    return X - X.mean(0)


def loss_and_gradient(
    invsqrtm: Callable[[Tensor], Tensor], L: Tensor, X: Tensor
) -> tuple[float, Tensor]:
    """How far the covariance of the layer's output is from the identity."""
    L = L.detach().requires_grad_()
    Y = X @ invsqrtm(L @ L.mT)
    loss = (Y.mT @ Y / len(Y) - torch.eye(len(L))).square().sum()
    return loss.item(), torch.autograd.grad(loss, L)[0]


def train(X: Tensor, steps: int = 300, rate: float = 0.05) -> tuple[Tensor, list[float]]:
    """Gradient descent from the identity, with clipping. Returns C and the losses."""
    L, losses = torch.eye(X.shape[1], dtype=X.dtype), []
    for _ in range(steps):
        loss, gradient = loss_and_gradient(torch_utp.linalg.invsqrtm, L, X)
        L = L - rate * gradient / gradient.norm().clamp(min=1)
        losses.append(loss)
    return L @ L.mT, losses


def main() -> None:
    torch.manual_seed(0)
    X = make_data()
    identity = torch.eye(X.shape[1], dtype=X.dtype)
    for name, invsqrtm in [
        ("torch.linalg.eigh", invsqrtm_through_eigh),
        ("torch_utp.linalg.invsqrtm", torch_utp.linalg.invsqrtm),
    ]:
        _, gradient = loss_and_gradient(invsqrtm, identity, X)
        print(f"norm of the first gradient through {name}: {gradient.norm():.4g}")
    C, losses = train(X)
    print(f"loss: {losses[0]:.4g} at the start, {losses[-1]:.2g} after {len(losses)} steps")
    print(f"largest error in the learnt covariance: {(C - X.mT @ X / len(X)).abs().max():.2g}")


if __name__ == "__main__":
    main()
