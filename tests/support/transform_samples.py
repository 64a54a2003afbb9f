"""Inputs, the functions under test, and references that share no code with torch_utp."""

import functools
import itertools
import math
from typing import NamedTuple

import mpmath
import pytest
import torch

import torch_utp

REAL, COMPLEX = torch.float64, torch.complex128


def close(actual, expected, tol=1e-10):
    torch.testing.assert_close(actual, expected, rtol=tol, atol=tol)


def series(rows, dtype=REAL):
    return torch.tensor(rows, dtype=dtype)


def convolve(A, B):
    return torch.stack([sum(A[k] @ B[d - k] for k in range(d + 1)) for d in range(len(A))])


def identity_like(X):
    identity = torch.zeros_like(X)
    identity[0].diagonal(0, -2, -1).fill_(1)
    return identity


def general(*shape, dtype=REAL):
    """A series whose coefficient 0 has well-conditioned leading columns."""
    A = 0.4 * torch.randn(*shape, dtype=dtype)
    A[0] += 2 * torch.eye(*shape[-2:], dtype=dtype).flip(-2)[..., : shape[-1]].roll(1, -2)
    A[0].diagonal(0, -2, -1).add_(5)
    return A


def symmetric(*shape, dtype=REAL):
    """A Hermitian series whose eigenvalues at t = 0 are 1, 2, 3 and so on."""
    A = 0.3 * torch.randn(*shape, dtype=dtype)
    V = torch.linalg.qr(A[0])[0]
    A[0] = (V * torch.arange(1, shape[-1] + 1)) @ V.mH
    return (A + A.mH) / 2


def gradchecks(function, *inputs, second=True):
    """First and second derivatives in both modes, batched too, against finite differences."""
    inputs = [X.detach().clone().requires_grad_() for X in inputs]
    assert torch.autograd.gradcheck(
        function,
        inputs,
        fast_mode=True,
        check_forward_ad=True,
        check_batched_grad=True,
        # PyTorch's legacy vmap, which this check uses, fails on conj() of any dual tensor.
        check_batched_forward_grad=not any(X.is_complex() for X in inputs),
    )
    if second:
        assert torch.autograd.gradgradcheck(
            function, inputs, fast_mode=True, check_fwd_over_rev=True, check_batched_grad=True
        )


def flat(results):
    """Every floating-point result, in one real vector."""
    results = [results] if isinstance(results, torch.Tensor) else results
    parts = [part for X in results for part in ((X.real, X.imag) if X.is_complex() else (X,))]
    return torch.cat([X.reshape(-1) for X in parts if X.is_floating_point()])


def score(results):
    """A scalar that depends on every entry of the results, and is not linear in any."""
    values = flat(results)
    return (values + torch.arange(values.shape[0], device=values.device) % 7).sin().sum()


def slope(function, X, direction, step=1e-3):
    """The directional derivative by central differences of order 6."""
    weights = {1: 3 / 4, 2: -3 / 20, 3: 1 / 60}
    return sum(
        weight / step * (function(X + k * step * direction) - function(X - k * step * direction))
        for k, weight in weights.items()
    )


class Case(NamedTuple):
    """A function of one polynomial, and the kind of polynomial that it takes."""

    function: object
    make: object
    shape: tuple
    dtype: torch.dtype = REAL

    def input(self, *batch, D=2):
        return self.make(D, *batch, *self.shape, dtype=self.dtype)

    def loss(self, A):
        return score(self.function(A))

    def vector(self, A):
        return flat(self.function(A))


def _complete(A):
    return torch_utp.qr(A, "complete")


def _qr_pullback(A):
    Q, R = _complete(A)
    return torch_utp.qr_pullback(Q, R, Q.cos(), R.cos())


def _eigh_pullback(A):
    w, V = torch_utp.eigh((A + A.mH) / 2)
    return torch_utp.eigh_pullback(w, V, w.cos(), V.cos())


def _hermitian(function):
    return lambda A: function((A + A.mH) / 2)


CASES = {
    "matmul": Case(lambda A: torch_utp.matmul(A, A.mT), general, (2, 3)),
    "qr": Case(torch_utp.qr, general, (4, 3)),
    "qr_ex": Case(lambda A: torch_utp.qr_ex(A, positive=True), general, (3, 3)),
    "qr_wide": Case(torch_utp.qr, general, (2, 4)),
    "qr_complete": Case(_complete, general, (4, 2)),
    "qr_complex": Case(_complete, general, (4, 2), COMPLEX),
    "qr_pullback": Case(_qr_pullback, general, (4, 2)),
    "qr_lift": Case(lambda A: torch_utp.qr_lift(A, *torch_utp.qr(A[:-1])), general, (3, 2)),
    "qlift": Case(lambda A: torch_utp.qlift(torch_utp.qr(A).Q, 4), general, (3, 2)),
    "eigh": Case(_hermitian(torch_utp.eigh), symmetric, (3, 3)),
    "eigh_ex": Case(lambda A: torch_utp.eigh_ex(A, "L"), symmetric, (3, 3)),
    "eigh_complex": Case(lambda A: torch_utp.eigh(A, "U"), symmetric, (3, 3), COMPLEX),
    "eigvalsh": Case(_hermitian(torch_utp.eigvalsh), symmetric, (3, 3)),
    "block_eigh": Case(_hermitian(torch_utp.block_eigh), symmetric, (3, 3)),
    "eigh_pullback": Case(_eigh_pullback, symmetric, (3, 3)),
    "eigh_lift": Case(
        _hermitian(lambda A: torch_utp.eigh_lift(A, *torch_utp.eigh(A[:-1]))), symmetric, (3, 3)
    ),
}
# One of each kind of derivative rule.
CORE = ("matmul", "qr", "qr_complete", "eigh", "eigvalsh", "eigh_complex")


def _precise(X):
    return mpmath.matrix(X.tolist())


def precise_qr(A):
    """Q with a positive diagonal of R, by Gram-Schmidt."""
    Q = A.copy()
    for j in range(A.cols):
        for i in range(j):
            Q[:, j] -= Q[:, i] * (Q[:, i].H * Q[:, j])[0]
        Q[:, j] /= mpmath.norm(Q[:, j])
    return Q


def precise_eigh(A):
    """w and V, with the largest entry of each column positive."""
    w, V = mpmath.eigh((A + A.H) / 2)
    for j in range(V.cols):
        V[:, j] /= mpmath.sign(max(V[:, j], key=abs))
    return w, V


def mixed_derivative(function, A, *directions):
    """One derivative along each direction of a function of an mpmath matrix, to about 20 digits."""
    with mpmath.workdps(30 + 12 * len(directions)):
        step, total = mpmath.mpf(10) ** -11, 0
        for signs in itertools.product((1, -1), repeat=len(directions)):
            moves = (step * sign * _precise(X) for sign, X in zip(signs, directions, strict=True))
            total += math.prod(signs) * function(sum(moves, _precise(A)))
        return float(mpmath.re(total) / (2 * step) ** len(directions))


def forward_along(function, direction):
    return lambda X: torch.func.jvp(function, (X,), (direction,))[1]


def reverse_along(function, direction):
    return lambda X: (torch.func.grad(function)(X).conj() * direction).sum().real


def nested(function, modes, directions):
    """Differentiate a scalar function once for each letter of ``modes``, "f" or "r"."""
    rules = {"f": forward_along, "r": reverse_along}
    return functools.reduce(
        lambda inner, step: rules[step[0]](inner, step[1]),
        zip(modes, directions, strict=True),
        function,
    )


precisions = pytest.mark.parametrize(("dtype", "tol"), [(COMPLEX, 1e-12), (torch.complex64, 1e-4)])


def precise_series(function, A):
    """The Taylor coefficients of a matrix function along A, by interpolation at tiny steps."""
    with mpmath.workdps(120):
        step, D = mpmath.mpf(10) ** -20, len(A)
        terms = [mpmath.matrix(X.tolist()) for X in A]
        values = [
            function(sum((X * (k * step) ** d for d, X in enumerate(terms) if d), terms[0]))
            for k in range(D)
        ]
        weights = mpmath.matrix([[k**d for d in range(D)] for k in range(D)]) ** -1
        results = [
            sum((weights[d, k] * values[k] for k in range(1, D)), weights[d, 0] * values[0])
            / step**d
            for d in range(D)
        ]
        return series([[list(map(complex, row)) for row in X.tolist()] for X in results], A.dtype)


dtypes = pytest.mark.parametrize("dtype", [REAL, COMPLEX])


def pairing(X, Y):
    """The series of the real inner product."""
    terms = [sum((X[k].conj() * Y[d - k]).sum() for k in range(d + 1)) for d in range(len(X))]
    return torch.stack(terms).real


def assert_transposes(factor, pullback, A, dA):
    results = factor(A)
    bars = [torch.randn_like(X) for X in results]
    moves = [slope(lambda X, i=i: factor(X)[i], A, dA) for i in range(2)]
    close(pairing(pullback(*results, *bars), dA), sum(map(pairing, bars, moves)), 1e-9)


def assert_hessian_vector_product(factor, pullback, theirs, A):
    """For the loss Σ weight |X|⁴ over both factors, which no sign or phase changes."""
    results = factor(A)
    weights = [torch.rand_like(X[0].real) for X in results]

    def loss(*factors):
        return sum((C * X.abs() ** 4).sum() for C, X in zip(weights, factors, strict=True))

    def cotangent(C, X):
        return torch.stack(torch.func.jvp(lambda Y: 4 * C * Y * Y * Y.conj(), (X[0],), (X[1],)))

    gradient = torch.func.grad(lambda X: loss(*theirs(X)))
    A_bar = pullback(*results, *map(cotangent, weights, results))
    close(A_bar[0], gradient(A[0]))
    close(A_bar[1], slope(gradient, A[0], A[1]), 1e-8)
