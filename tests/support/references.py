"""Inputs with known answers, and references that share no code with torch_utp.

Everything here is a polynomial of shape (D, *batch, M, N), in float64 on the default device unless
a dtype is given. The checks accept float32 too, and work in float64.
"""

import math

import mpmath as mp
import torch

DTYPES = [torch.float32, torch.float64]


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def constant(X0, D):
    return torch.stack([X0] + [torch.zeros_like(X0)] * (D - 1))


def _times(X, Y):
    """On AMD, MKL adds a long sum in one chain, whose error would exceed that of the result."""
    if X.shape[-1] <= 1024:
        return X @ Y
    half = X.shape[-1] // 2
    return _times(X[..., :half], Y[..., :half, :]) + _times(X[..., half:], Y[..., half:, :])


def convolve(*factors):
    """The product of matrix polynomials, by its definition."""
    X, *rest = (factor.double() for factor in factors)
    for Y in rest:
        X = torch.stack([_times(X[: d + 1], Y[: d + 1].flip(0)).sum(0) for d in range(len(X))])
    return X


def symmetric(X):
    return (X + X.mT) / 2


# Inputs


def orthogonal(batch, M, N=None):
    """Random matrices (*batch, M, N) with orthonormal columns."""
    return torch.linalg.qr(randn(*batch, M, M if N is None else N)).Q


def rotation(D, batch, N):
    """An orthogonal series Q0 exp(t K), with K skew-symmetric and of norm near 1."""
    K = randn(*batch, N, N) / math.sqrt(8 * N)
    terms = [orthogonal(batch, N)]
    for d in range(1, D):
        terms.append(terms[-1] @ (K - K.mT) / d)
    return torch.stack(terms)


def full_rank(D, batch, M, N, dtype=torch.float64):
    """M >= N. The singular values of A[0] lie in [1, 2], and the rest has norm below about 1."""
    A = randn(D, *batch, M, N) / (math.sqrt(M) + math.sqrt(N))
    values = 1 + torch.rand(*batch, 1, N, dtype=torch.float64)
    A[0] = (orthogonal(batch, M, N) * values) @ orthogonal(batch, N)
    return A.to(dtype)


def separated(D, batch, N, dtype=torch.float64):
    """A symmetric indefinite series whose eigenvalues at t = 0 are about 1 apart."""
    A, V = randn(D, *batch, N, N) / 2, orthogonal(batch, N)
    values = torch.arange(N) - N / 3 + 0.3 * torch.rand(*batch, 1, N, dtype=torch.float64)
    A[0] = (V * values) @ V.mT
    return symmetric(A).to(dtype)


def with_eigenvalues(w, V=None):
    """(A, V) with A = V diag(w) Vᵀ. By default V is a random `rotation`."""
    V = rotation(len(w), w.shape[1:-1], w.shape[-1]) if V is None else V
    return symmetric(convolve(V, torch.diag_embed(w), V.mT)), V


def tied_eigenvalues(D, levels):
    """Ascending series (D, N) in which neighbours j and j + 1 first differ at levels[j].

    A level of D or more is a tie that never splits.
    """
    columns = [tensor([-1.0] + [0.5] * (D - 1))]
    for level in levels:
        column = columns[-1].clone()
        column[level : level + 1] += 1 + 0.3 * torch.rand((), dtype=torch.float64)
        column[level + 1 :] = 2 * torch.rand_like(column[level + 1 :]) - 1
        columns.append(column)
    return torch.stack(columns, -1)


def determined_counts(D, levels):
    """What `eigh_ex` must report as `determined` for `tied_eigenvalues`."""
    return [max(D - max(pair), 0) for pair in zip([0, *levels], [*levels, 0], strict=True)]


def paper_example(delta, D=5):
    """(A, w) of the paper's first example. w is in the paper's order, and ascending for δ > 0."""
    cos, sin = (
        tensor([f(1 + d * math.pi / 2) / math.factorial(d) for d in range(D)])
        for f in (math.cos, math.sin)
    )
    one = constant(tensor(1.0), D)
    rows = [
        [cos, one, sin, -one],
        [-sin, -one, cos, -one],
        [one, -sin, one, cos],
        [-one, cos, one, sin],
    ]
    Q = torch.stack([torch.stack(row, -1) for row in rows], -2) / math.sqrt(3)
    w = [[0.5, 1, 1 + delta, 2], [1, 5, 5 + delta, 3], [1, 4, 4 + delta / 2, 0]]
    w = tensor([*w, [0, 0, 1 - delta / 2, 0], *[[0, 0, 0, 0]] * D])[:D]
    return with_eigenvalues(w, Q)[0], w


# References in high precision


def mp_taylor(f, A):
    """The first D coefficients of f(A(t)), for one polynomial A of shape (D, M, N).

    f maps an mpmath matrix to a tuple of them. It is sampled at tiny positive t and interpolated,
    so no recurrence is involved, and tied eigenvalues come out ordered by their later coefficients.
    """
    D = len(A)
    with mp.workdps(40 * D + 30):
        step, terms = mp.mpf(10) ** -20, [mp.matrix(X.tolist()) for X in A]
        nodes = range(1, D + 1)
        samples = [
            f(sum((X * (k * step) ** d for d, X in enumerate(terms)), 0 * terms[0])) for k in nodes
        ]
        weights = mp.inverse(mp.matrix([[k**d for d in range(D)] for k in nodes]))

        def coefficient(values, d):
            X = sum((Y * weights[d, k] for k, Y in enumerate(values)), 0 * values[0]) / step**d
            return [[float(mp.chop(x, 100 * step)) for x in row] for row in X.tolist()]

        parts = zip(*samples, strict=True)
        return [tensor([coefficient(values, d) for d in range(D)]) for values in parts]


def mp_qr(A):
    """(Q, R) with a positive diagonal, from the Cholesky factor of Aᵀ A."""

    def factor(X):
        R = mp.cholesky(X.T * X).T
        return X * mp.inverse(R), R

    return mp_taylor(factor, A)


def mp_eigh(A):
    """(w, V). The largest entry of each eigenvector is positive."""

    def decompose(X):
        w, V = mp.eigsy((X + X.T) / 2)
        return w, V * mp.diag([mp.sign(max(V[:, j], key=abs)) for j in range(V.cols)])

    w, V = mp_taylor(decompose, A)
    return w.squeeze(-1), V


# Checks


def assert_within(actual, expected, bound):
    """Entry by entry, |actual − expected| <= bound, which may be a tensor. NaN fails."""
    error = (actual.double() - expected).abs()
    assert error.shape == actual.shape, f"shape {tuple(actual.shape)}, not {tuple(error.shape)}"
    excess = (error / bound).masked_fill(error == 0, 0)
    assert (excess <= 1).all(), f"error {error.max():.3g}, {excess.max():.3g} times the bound"


def assert_close(actual, expected, ulps=100):
    """Each coefficient is within ulps·eps of the largest expected entry up to that coefficient."""
    assert actual.shape == expected.shape
    sizes = expected.double().abs().reshape(len(expected), -1).amax(1).cummax(0).values
    bound = ulps * torch.finfo(actual.dtype).eps * sizes
    assert_within(actual, expected.double(), bound.view(-1, *[1] * (actual.dim() - 1)))


def assert_identical(actual, expected):
    """The same bits in each tensor of two tuples, except that any NaN stands for any other."""
    for X, Y in zip(actual, expected, strict=True):
        assert X.shape == Y.shape and X.dtype == Y.dtype
        same = (X == Y) & (X.signbit() == Y.signbit()) | X.isnan() & Y.isnan()
        assert same.all(), f"{X[~same]} differs from {Y[~same]}, first at {(~same).nonzero()[0]}"


def _norms(X):
    """The series of each item's largest column norm, as 1×1 matrices."""
    size = X.double().abs().amax((-2, -1), keepdim=True).clamp(min=1e-300)
    return size * (X / size).norm(dim=-2, keepdim=True).amax(-1, keepdim=True)


def _assert_product(X, Y, expected, ulps):
    """X Y = expected, up to rounding errors in the size of the terms so far, item by item."""
    terms = convolve(_norms(X), _norms(Y)).cummax(0).values
    bound = ulps * math.sqrt(max(X.shape[-2:])) * torch.finfo(X.dtype).eps * terms
    assert_within(convolve(X, Y), expected, bound)


def _assert_orthonormal(Q, ulps):
    identity = torch.eye(Q.shape[-1], dtype=torch.float64).expand(*Q.shape[1:-2], -1, -1)
    _assert_product(Q.mT, Q, constant(identity, len(Q)), ulps)


def assert_qr(A, Q, R, ulps=10):
    """The defining equations of the reduced QR decomposition."""
    assert Q.shape == A.shape and R.shape == (*A.shape[:-2], A.shape[-1], A.shape[-1])
    assert Q.dtype == R.dtype == A.dtype
    assert not R.tril(-1).any()
    _assert_orthonormal(Q, ulps)
    _assert_product(Q, R, A.double(), ulps)


def assert_eigh(A, w, V, ulps=10):
    """The defining equations of the eigendecomposition, and the rule for signs."""
    assert V.shape == A.shape and w.shape == A.shape[:-1]
    assert V.dtype == w.dtype == A.dtype
    assert (w[0].diff(dim=-1) >= 0).all()
    assert (V[0].amax(-2) >= 0.999 * V[0].abs().amax(-2)).all()
    _assert_orthonormal(V, ulps)
    _assert_product(A, V, convolve(V, torch.diag_embed(w)), ulps)
