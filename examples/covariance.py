"""Differentiate the covariance of a constrained least-squares fit in three ways.

J1 is the Jacobian of the residuals and J2 that of the constraints. The covariance C is a block of
the inverse of the KKT matrix, but programs usually compute it from a QR decomposition of J2ᵀ.
The complex step can check only the first formula, since a complex QR conjugates. Taylor
arithmetic goes through both, unchanged, and to any order.

The matrices and the range of points are those of the paper by Walter, Lehmann and Lamour.
"""

from collections.abc import Callable
from typing import Any

import _figure
import torch
from torch import Tensor, cos, exp, log, sin

import torch_utp as utp


def jacobians(x: Tensor) -> list[Tensor]:
    x1, x2 = x
    J1 = [
        [sin(x1) * x2, cos(x2)],
        [exp(x1), x1 * x2],
        [x1 * log(x2), log(1 + exp(cos(x1)))],
        [x2 + x1, x1 * (x2 + cos(x1))],
    ]
    J2 = [[x1 * log(x2 + 3 * sin(x1 * x2)), x2 * exp(sin(x1) + cos(x1 * x2))]]
    return [torch.stack([torch.stack(row) for row in J]) for J in (J1, J2)]


def covariance_by_kkt(x: Tensor) -> Tensor:
    J1, J2 = jacobians(x)
    constraints, parameters = J2.shape
    top = torch.cat([J1.T @ J1, J2.T], 1)
    bottom = torch.cat([J2, J2.new_zeros(constraints, constraints)], 1)
    return torch.linalg.inv(torch.cat([top, bottom]))[:parameters, :parameters]


def covariance_by_qr(x: Tensor) -> Tensor:
    J1, J2 = jacobians(x)
    Q2 = torch.linalg.qr(J2.T, mode="complete").Q[:, len(J2) :].T  # spans the null space of J2
    return Q2.T @ torch.linalg.solve(Q2 @ J1.T @ J1 @ Q2.T, Q2)


def complex_step(
    f: Callable[[Tensor], Tensor], x: Tensor, v: Tensor, step: float = 1e-30
) -> Tensor:
    return f(x + 1j * step * v).imag / step


def compare(t: Tensor, order: int = 1) -> dict[str, Tensor]:
    """The derivatives of C at the points t (3, 1), in direction (5, 7), by each method."""
    points, v = t[:, None] * t.new_tensor([3, 1]), t.new_tensor([5, 7])

    def methods(x: Tensor) -> dict[str, Tensor]:
        found = {
            "KKT": utp.derivative(covariance_by_kkt, x, v, order),
            "QR": utp.derivative(covariance_by_qr, x, v, order),
        }
        if order == 1:
            found["complex step"] = complex_step(covariance_by_kkt, x, v)
        return found

    return torch.func.vmap(methods)(points)


def main() -> None:
    t = torch.linspace(0.1, 1, 46, dtype=torch.float64)
    print("The largest difference from the KKT formula, for t from 0.1 to 1:")
    print("  order  method        absolute  relative")
    differences = {}
    for order in range(1, 5):
        found = compare(t, order)
        kkt = found.pop("KKT")
        for name, other in found.items():
            difference = differences[order, name] = (other - kkt).abs().amax((1, 2))
            relative = difference / kkt.abs().amax((1, 2))
            print(f"  {order:5d}  {name:12s}  {difference.max():8.1e}  {relative.max():8.1e}")

    def draw(axes: Any) -> None:
        for name, marker in ("complex step", "o"), ("QR", "d"):
            axes.semilogy(t, differences[1, name], marker, mfc="none", label=f"{name} against KKT")
        axes.set(xlabel="t", title="Largest difference in the first derivative of C")
        axes.legend()

    _figure.save(draw, "covariance.png")


if __name__ == "__main__":
    main()
