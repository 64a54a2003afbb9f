"""Newton's method on a hyperelastic solid that starts at rest.

A square of Hencky material is clamped on its left and pulled on its right. Its energy is a function
of the singular values of each triangle's deformation gradient. At rest they all are 1. The energy
is smooth there, but torch's second derivative of the SVD divides by their differences.

Run it with ``python examples/elasticity.py``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

import torch_utp

CELLS = 3  # along each side
SHEAR, LAME = 1.0, 1.5
TRACTION = torch.tensor([0.3, -0.1], dtype=torch.float64)

Hessian = Callable[[Callable[[Tensor], Tensor], Tensor], Tensor]


def deformation_gradients(u: Tensor) -> Tensor:
    """From the displacements of the free nodes, of shape (CELLS, CELLS + 1, 2)."""
    u = torch.cat([u.new_zeros(1, CELLS + 1, 2), u])
    along_x, along_y = CELLS * (u[1:] - u[:-1]), CELLS * (u[:, 1:] - u[:, :-1])
    lower = torch.stack([along_x[:, :-1], along_y[:-1]], -1)
    upper = torch.stack([along_x[:, 1:], along_y[1:]], -1)
    return torch.eye(2, dtype=u.dtype) + torch.stack([lower, upper])


def energy(u: Tensor) -> Tensor:
    strains = torch.linalg.svdvals(deformation_gradients(u)).log()
    density = SHEAR * strains.square().sum(-1) + LAME / 2 * strains.sum(-1).square()
    edge = (u[-1, 1:] + u[-1, :-1]).mean(0) / 2
    return density.mean() - edge @ TRACTION


def torch_hessian(f: Callable[[Tensor], Tensor], u: Tensor) -> Tensor:
    return torch.func.jacrev(torch.func.grad(f))(u)


def at_rest() -> Tensor:
    return torch.zeros(CELLS, CELLS + 1, 2, dtype=torch.float64)


def newton(hessian: Hessian, steps: int = 6) -> tuple[Tensor, list[float]]:
    """The displacements, and the norm of the residual force after each step."""
    u, force, residuals = at_rest(), torch.func.grad(energy), []
    for _ in range(steps):
        stiffness = hessian(energy, u).reshape(u.numel(), -1)
        u = u - torch.linalg.solve(stiffness, force(u).flatten()).view_as(u)
        residuals.append(force(u).norm().item())
    return u, residuals


def main() -> None:
    for name, hessian in ("torch.func", torch_hessian), ("torch_utp.hessian", torch_utp.hessian):
        print(f"norm of the stiffness at rest by {name}: {hessian(energy, at_rest()).norm():.6g}")
    u, residuals = newton(torch_utp.hessian)
    print("residual after each step:", ", ".join(f"{r:.0e}" for r in residuals))
    print("the upper right corner moves by ({:.6f}, {:.6f})".format(*u[-1, -1].tolist()))


if __name__ == "__main__":
    main()
