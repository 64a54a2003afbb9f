"""Choose when to measure a decay chain, by Newton's method with exact Hessians.

A parent decays at rate k1 into a daughter that decays at rate k2. We will fit the initial amount
and both rates to measurements of the daughter. One of them is a reference assay without noise, so
it is a constraint of the fit. The others have unit variance. Which times make the covariance of the
fitted parameters smallest?

The objective runs through a derivative of the model, a QR decomposition, an inverse and, for one
criterion, an eigendecomposition. `hessian` differentiates all of it, as written.
"""

from collections.abc import Callable
from typing import Any

import _figure
import torch
from torch import Tensor

import torch_utp as utp

GUESS = [10.0, 1.0, 0.2]  # the amount, k1 and k2 that we expect
START = [3.0, 0.5, 1.5, 6.0, 12.0]  # the time of the reference, then those of the samples

CRITERIA = {
    "trace": torch.trace,
    "determinant": torch.linalg.det,
    "largest eigenvalue": lambda C: torch.linalg.eigvalsh(C)[-1],
}


def daughter(p: Tensor, t: Tensor) -> Tensor:
    """The amount at times t. The parameters are logarithms, so their errors are relative."""
    amount, k1, k2 = p.exp()
    return amount * k1 / (k2 - k1) * (torch.exp(-k1 * t) - torch.exp(-k2 * t))


def covariance(times: Tensor) -> Tensor:
    """The covariance within the null space of the constraint.

    That of all parameters is Z C Zᵀ. It has the same eigenvalues and one more, which is zero.
    """
    p = times.new_tensor(GUESS).log()
    J = utp.derivative(lambda p: daughter(p, times), p, torch.eye(len(p)).to(p)).T
    J2, J1 = J[:1], J[1:]
    Z = utp.linalg.qr(J2.T, mode="complete").Q[:, 1:]  # torch's complete QR has no gradient
    return torch.linalg.inv(Z.T @ J1.T @ J1 @ Z)


def objective(criterion: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A function of the logarithms of the times, which keeps them positive."""
    return lambda q: criterion(covariance(q.exp())).log()


def newton(
    f: Callable[[Tensor], Tensor], q: Tensor, tolerance: float = 1e-12, steps: int = 30
) -> tuple[Tensor, list[float]]:
    """A local minimum of f, and the norm of the gradient at each iterate."""
    norms = []
    for _ in range(steps):
        gradient, value = torch.func.grad_and_value(f)(q)
        norms.append(gradient.norm().item())
        if norms[-1] < tolerance:
            return q, norms
        # Far from a minimum, turn negative curvature round and shorten the step until f falls.
        w, V = torch.linalg.eigh(utp.hessian(f, q))
        step = V @ (V.T @ gradient / w.abs())
        step = step / step.norm().clamp(min=1)
        while f(q - step) > value + tolerance:
            step = step / 2
        q = q - step
    raise RuntimeError(f"Newton's method has not converged in {steps} steps.")


def main() -> None:
    start = torch.tensor(START, dtype=torch.float64)
    results = {}
    for name, criterion in CRITERIA.items():
        q, norms = newton(objective(criterion), start.log())
        times = q.exp()
        results[name] = times, norms
        before, after = criterion(covariance(start)), criterion(covariance(times))
        print(f"{name}: {before:.6f} at the start, {after:.6f} at the optimum")
        print(f"  reference at {times[0]:.4f}, samples at", *(f"{t:.4f}" for t in times[1:]))
        print("  norm of the gradient:", *(f"{norm:.0e}" for norm in norms))

    def draw(left: Any, right: Any) -> None:
        t = torch.linspace(0, 13, 200, dtype=torch.float64)
        left.plot(t, daughter(t.new_tensor(GUESS).log(), t), "k", lw=1)
        for i, (name, (times, norms)) in enumerate(results.items()):
            height = torch.full_like(times, 2.2 - 0.8 * i)
            left.plot(times[:1], height[:1], f"*C{i}", times[1:], height[1:], f"oC{i}", ms=8)
            right.semilogy(norms, "o-", label=name)
        left.set(xlabel="time", ylabel="daughter", title="Reference (★) and samples (●)")
        right.set(xlabel="Newton step", title="Norm of the gradient")
        right.legend()

    _figure.save(draw, "design.png", panels=2)


if __name__ == "__main__":
    main()
