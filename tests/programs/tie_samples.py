"""Functions of matrices as users write them, and references that need no factorization."""

import torch

from torch_utp import tie_safe

TOLERANCE = {torch.float32: 2e-3, torch.float64: 1e-9}


def close(actual, expected, tolerance=None):
    expected = torch.as_tensor(expected, dtype=None if torch.is_tensor(expected) else torch.float64)
    tolerance = tolerance or TOLERANCE[actual.dtype.to_real()]
    assert actual.shape == expected.shape and expected.abs().max() > 0
    assert (actual - expected).abs().max() <= tolerance * expected.abs().max()


def double(x):
    return x.to(torch.promote_types(x.dtype, torch.float64))


def gradient(f, x, weights):
    x = x.detach().requires_grad_()
    (f(x) * weights).real.sum().backward()
    return x.grad


def check(f, reference, x, tolerance=None):
    weights = torch.randn_like(value := f(x))
    assert torch.equal(tie_safe(f)(x.detach().requires_grad_()), value)
    expected = gradient(reference, double(x), double(weights))
    close(gradient(tie_safe(f), x, weights), expected, tolerance)


def exp(A):
    return torch.linalg.matrix_exp(symmetric(A))


def cube(A):
    return A @ A.mH @ A


def diag(*values):
    return torch.diag(torch.tensor(values))


def by_hand(f, A, eigh=torch.linalg.eigh):
    w, V = eigh(A)
    return (V * f(w).unsqueeze(-2)) @ V.mH


def on_singular_values(f, A, svd=torch.linalg.svd):
    U, s, Vh = svd(A, full_matrices=False)
    return (U * f(s).unsqueeze(-2)) @ Vh


def symmetric(A):
    return (A + A.mH) / 2


def unit(n, i, j):
    E = torch.zeros(n, n)
    E[i, j] = 1
    return E


def with_spectrum(*values, rows=None, complex=False):
    """A Hermitian matrix with these eigenvalues, or one of `rows` with these singular values."""
    w, dtype = torch.tensor(values, dtype=torch.float64), torch.get_default_dtype()
    kind = torch.complex128 if complex else torch.float64
    U, V = (torch.linalg.qr(torch.randn(m, len(w), dtype=kind)).Q for m in (rows or len(w), len(w)))
    A = U * w @ V.mH if rows else symmetric(V * w @ V.mH)
    return A.to(dtype.to_complex() if complex else dtype)


def doubled(k):
    """k₀ σx + k₁ σy + σz, twice over: every eigenvalue is tied for every k."""
    x, y, z = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
    H = k[0] * x + k[1] * y + z
    return torch.block_diag(H, H)
