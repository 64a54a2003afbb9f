"""References for the solvers that share no code with them."""

import mpmath
import pytest
import torch

F64, C128 = torch.float64, torch.complex128


def randn(*shape, dtype=F64):
    return torch.randn(*shape, dtype=dtype)


def series(*coefficients, D=None, dtype=F64):
    terms = [torch.as_tensor(X, dtype=dtype) for X in coefficients]
    return torch.stack(terms + [torch.zeros_like(terms[0])] * ((D or len(terms)) - len(terms)))


def mul(first, *rest):
    """The product of real or complex polynomials, whose batch axes broadcast."""
    for Y in rest:
        sums = [sum(first[k] @ Y[d - k] for k in range(d + 1)) for d in range(len(Y))]
        first = torch.stack(sums)
    return first


def check_gradients(f, inputs, forward=True):
    """First and second derivatives against finite differences, in one random direction."""
    options = {"fast_mode": True, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(f, inputs, check_forward_ad=forward, **options)
    assert torch.autograd.gradgradcheck(f, inputs, **options)


def identity(X):
    result = torch.zeros_like(X)
    result[0].diagonal(0, -2, -1).fill_(1)
    return result


def close(X, Y, tolerance=1e-11):
    """Every coefficient agrees, relative to the largest entry of Y up to that order."""
    Y = torch.as_tensor(Y, dtype=X.dtype)
    assert X.shape == Y.shape
    if X.numel():
        size = Y.abs().reshape(len(Y), -1).amax(-1).cummax(0).values
        error = (X - Y).abs().reshape(len(Y), -1).amax(-1) / size.where(size > 0, 1)
        assert (error <= tolerance).all(), error


def orthonormal(D, M, N, dtype=F64):
    """Columns of exp(t K) Q, for a random skew K and a random unitary Q."""
    K = 0.3 * randn(M, M, dtype=dtype)
    terms = [torch.linalg.qr(randn(M, M, dtype=dtype)).Q[:, :N]]
    for d in range(1, D):
        terms.append((K - K.mH) @ terms[-1] / d)
    return torch.stack(terms)


def with_singular_values(s, M, N, dtype=F64):
    """A series whose singular values are the series s, of shape (D, K)."""
    D, K = s.shape
    S = torch.diag_embed(s).to(dtype)
    return mul(orthonormal(D, M, K, dtype), S, orthonormal(D, N, K, dtype).mH)


def of_rank(D, M, N, rank, dtype=F64):
    s = 0.3 * randn(D, rank)
    s[0] = 1 + torch.arange(rank)
    return with_singular_values(s, M, N, dtype)


def expand(function, *operands, digits=45):
    """The series of an mpmath function for t > 0, by interpolation at tiny t with many digits."""
    D = len(operands[0])
    with mpmath.workdps(digits * (D + 1)):
        h, values = mpmath.mpf(10) ** -digits, []
        matrices = [[mpmath.matrix(X.tolist()) for X in A] for A in operands]
        for j in range(1, D + 1):
            at = [sum((A[d] * (j * h) ** d for d in range(1, D)), A[0]) for A in matrices]
            value = function(*at)
            values.append(value if isinstance(value, mpmath.matrix) else mpmath.matrix([value]))
        weights = mpmath.matrix([[j**d for d in range(D)] for j in range(1, D + 1)]) ** -1
        terms = [
            sum((values[j] * weights[d, j] for j in range(1, D)), values[0] * weights[d, 0]) / h**d
            for d in range(D)
        ]
        rows = [[[complex(x) for x in row] for row in X.tolist()] for X in terms]
    result = torch.tensor(rows, dtype=C128)
    result[result.abs() < 10.0 ** (15 - digits)] = 0  # what interpolation leaves of a zero
    return result if operands[0].is_complex() else result.real


dtypes = pytest.mark.parametrize("dtype", [F64, C128])


def definite(*shape, dtype=F64):
    X = randn(*shape, shape[-1], dtype=dtype)
    return X + X.mH + 4 * shape[-1] * identity(X)
