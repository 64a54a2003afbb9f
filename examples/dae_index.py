"""Find the tractability index of a differential-algebraic equation f(d(y, t)', y, t) = 0.

Linearized along a curve y(t), the equation reads A (D z)' + B z = q. Its index is the first i
for which G_i is regular, in the matrix sequence of the paper by Walter, Lehmann and Lamour:

    G_0 = A D,    G_(i+1) = G_i + B_i Q_i,
    B_0 = B,      B_(i+1) = B_i P_i − G_(i+1) D⁻ (D Π_(i+1) D⁻)' D Π_i.

Q_i projects onto the kernel of G_i, P_i = I − Q_i, and Π_i = P_0 ⋯ P_i. Each level differentiates
projectors that came from a QR decomposition at the level before. So every matrix here is a
`Taylor` polynomial in t, and each level uses up one of its coefficients.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torch_utp as utp
from torch_utp import Taylor

Function = Callable[..., Tensor]
Problem = tuple[Function, Function, Function]

RTOL = 1e-10  # what counts as zero in a decision on rank


def jacobian(f: Function, x: Tensor) -> Tensor:
    return utp.derivative(f, x, torch.eye(len(x), dtype=x.dtype)).T


def linearize(f: Function, d: Function, curve: Function, t0: float) -> list[Taylor]:
    """A, D and B along the curve, as polynomials around t0."""

    def matrices(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        y = curve(t)
        w = utp.derivative(lambda t: d(curve(t), t), t)
        A = jacobian(lambda w: f(w, y, t), w)
        return A, jacobian(lambda y: d(y, t), y), jacobian(lambda y: f(w, y, t), y)

    t0 = torch.tensor(t0, dtype=torch.float64)
    t = utp.taylor(t0, torch.ones_like(t0), order=len(curve(t0)))  # no index exceeds len(y)
    return [Taylor(X) for X in utp.jet(matrices, t)]


def differentiate(X: Taylor) -> Taylor:
    return Taylor(utp.from_derivatives(utp.derivatives(X.coefficients)[1:]))


def shorten(*matrices: Taylor) -> list[Taylor]:
    return [Taylor(X.coefficients[:-1]) for X in matrices]


def kernel(G: Taylor) -> Tensor:
    """A basis of the kernel: the columns of (−R1⁻¹ R2, I), with the pivoting undone."""
    _, R, pivots, r = utp.linalg.qr_pivoted(G, rtol=RTOL)
    top = -torch.linalg.solve_triangular(R[:r, :r], R[:r, r:], upper=True)
    return torch.cat([top, torch.eye(len(G) - r, dtype=G.dtype)])[pivots.argsort()]


def admissible_projector(G: Taylor, Pi: Tensor) -> Tensor:
    """A projector onto the kernel of G that is zero on all earlier kernels, as Pi is."""
    Z = kernel(G)
    if torch.linalg.matrix_rank(Pi @ Z, atol=RTOL) < Z.shape[1]:
        raise ValueError("The DAE is not regular: a kernel meets the earlier ones.")
    return Z @ torch.linalg.pinv(Pi @ Z) @ Pi


def matrix_sequence(
    A: Taylor, D: Taylor, B: Taylor, derivative_term: bool = True
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield (G_i, Q_i), up to the first G_i that is regular."""
    I = torch.eye(len(B), dtype=B.dtype)
    G = A @ D
    D_minus = torch.linalg.pinv(G, rtol=RTOL) @ A  # D⁻ D = P_0, and D D⁻ is zero on ker A
    Q = admissible_projector(G, I)
    Pi = I - Q
    yield G, Q
    while Q.any():
        G, B = G + B @ Q, B @ (I - Q)
        Q = admissible_projector(G, Pi)
        yield G, Q
        Pi, Pi_before = Pi @ (I - Q), Pi
        if derivative_term:
            slope = differentiate(D @ Pi @ D_minus)
            G, B, Q, Pi, Pi_before, D, D_minus = shorten(G, B, Q, Pi, Pi_before, D, D_minus)
            B = B - G @ D_minus @ slope @ D @ Pi_before


def ranks(A: Taylor, D: Taylor, B: Taylor, derivative_term: bool = True) -> list[int]:
    """The ranks of G_0, G_1, ... The index is one less than their number."""
    sequence = matrix_sequence(A, D, B, derivative_term)
    return [len(G) - int(Q.trace().round()) for G, Q in sequence]


# Each problem is f(w, y, t), d(y, t) and a curve y(t). In f, w stands for d(y, t)'.


def circuit() -> Problem:
    """Index 1: a resistor charges a capacitor whose plates vibrate. y is (voltage, current)."""
    return (
        lambda w, y, t: torch.stack([w[0] - y[1], y[0] + 2 * y[1] - t.sin()]),
        lambda y, t: (2 + t.cos()) * y[:1],
        lambda t: torch.stack([t.sin(), t.cos()]),
    )


def moving_constraint() -> Problem:
    """Index 2: the constraint fixes y0 + t y1, and only its derivative tells y1."""
    return (
        lambda w, y, t: torch.stack([w[0] + y[1], y[0] + t * y[1] - t.sin()]),
        lambda y, t: y[:1] + t * y[1:],
        lambda t: torch.stack([t.sin() + t * t.cos(), -t.cos()]),
    )


def pendulum() -> Problem:
    """Index 3: y is the position, the velocity and the tension of a rod of length 1."""

    def f(w: Tensor, y: Tensor, t: Tensor) -> Tensor:
        position, velocity, tension = y[:2], y[2:4], y[4:]
        force = y.new_tensor([0, -9.81]) - tension * position
        return torch.cat([w[:2] - velocity, w[2:] - force, (position @ position - 1)[None]])

    def swing(t: Tensor) -> Tensor:
        angle, rate = t.cos(), -t.sin()
        x, z = angle.sin(), -angle.cos()
        return torch.stack([x, z, -rate * z, rate * x, rate**2 - 9.81 * z])

    return f, lambda y, t: y[:4], swing


def hidden_chain() -> Problem:
    """Index 4: the solution is y3 = −cos t, y1 = y3' and y0 = y1', from sin t in the constraint.

    With its coefficients frozen at any t, it has index 3. So the derivative term decides.
    """

    def f(w: Tensor, y: Tensor, t: Tensor) -> Tensor:
        first, second = w[0] - y[0], t * w[0] + w[1] + y[1] + y[3]
        return torch.stack([first, second, w[2] - y[1], t * y[1] + y[2] - t.sin()])

    def solution(t: Tensor) -> Tensor:
        return torch.stack([t.cos(), t.sin(), (1 - t) * t.sin(), -t.cos()])

    return f, lambda y, t: y[1:], solution


def main() -> None:
    print(f"{'problem':19s}{'ranks of G_i':17s}index  without the derivative term")
    for problem in circuit, moving_constraint, pendulum, hidden_chain:
        matrices = linearize(*problem(), t0=0.7)
        right, frozen = ranks(*matrices), ranks(*matrices, derivative_term=False)
        print(f"{problem.__name__:19s}{right!s:17s}{len(right) - 1:<7d}{len(frozen) - 1}")


if __name__ == "__main__":
    main()
