"""Functions and inputs for the tests, and references in mpmath."""

import mpmath as mp
import torch
from references import mp_taylor


def fermi(w):
    return torch.sigmoid(-w / 0.025)


# For each name, the function in torch and in mpmath.
SCALARS = {
    "exp": (torch.exp, mp.exp),
    "log": (torch.log, mp.log),
    "rsqrt": (torch.rsqrt, lambda x: 1 / mp.sqrt(x)),
    "fermi": (fermi, lambda x: 1 / (1 + mp.exp(x / 0.025))),
    "phase": (lambda w: torch.exp(-3j * w), lambda x: mp.exp(-3j * x)),
    "relu": (torch.relu, lambda x: max(x, 0)),
    "sign": (torch.sign, mp.sign),
    "tanh": (torch.tanh, mp.tanh),
    "cancelling": (lambda w: w * w.log() - w + 1, lambda x: x * mp.log(x) - x + 1),
    "hidden kink": (lambda w: (w * w).sqrt().exp(), lambda x: mp.exp(abs(x))),
    "clipped root": (lambda w: w.clamp(min=0).sqrt(), lambda x: mp.sqrt(max(x, 0))),
    "shrink": (lambda s: torch.relu(s - 0.5), lambda x: max(x - 0.5, 0)),
    "tikhonov": (lambda s: s / (s * s + 1e-4), lambda x: x / (x * x + 1e-4)),
    "twisted": (lambda s: s * torch.exp(1j * s * s), lambda x: x * mp.exp(1j * x * x)),
}


def mp_funm(f):
    def reference(A):
        w, V = mp.eigh((A + A.H) / 2)
        return V * mp.diag([f(x) for x in w]) * V.H

    return reference


def mp_svd_map(g):
    """U g(S) Vh, where g maps the list of all singular values."""

    def reference(A):
        U, s, Vh = mp.svd(A, full_matrices=False)
        return U * mp.diag(g(list(s))) * Vh

    return reference


def mp_svd_funm(f):
    return mp_svd_map(lambda s: [f(x) for x in s])


def mp_low_rank(k):
    return mp_svd_map(lambda s: s[:k] + [0] * (len(s) - k))


def mp_rotation(A):
    U, s, Vh = mp.svd(A)
    return U * mp.diag([1] * (len(s) - 1) + [mp.det(U * Vh)]) * Vh


def expansion(reference, A):
    """The Taylor coefficients of reference(A(t))."""

    def parts(X):
        F = reference(X)
        return F.apply(mp.re), F.apply(mp.im)

    return torch.complex(*mp_taylor(parts, A))


def line(values, D, dtype=torch.float64, shape=None, rotated=True):
    """A random series with these eigenvalues at t = 0, or for a shape these singular values."""
    M, N = shape or (len(values),) * 2
    U, V = (torch.linalg.qr(torch.randn(n, len(values), dtype=dtype)).Q for n in (M, N))
    if not rotated:
        U, V = (torch.eye(n, len(values), dtype=dtype) for n in (M, N))
    A = torch.randn(D, M, N, dtype=dtype) / 2
    A[0] = (U if shape else V) * torch.tensor(values, dtype=dtype) @ V.mH
    return A if shape else (A + A.mH) / 2


def distance(actual, expected):
    """The largest error of a coefficient, relative to that coefficient's largest entry."""
    assert actual.shape == expected.shape
    sizes = expected.abs().flatten(1).amax(1)
    assert (sizes > 0).all() and expected.isfinite().all()
    return ((actual - expected).abs().flatten(1).amax(1) / sizes).max().item()
