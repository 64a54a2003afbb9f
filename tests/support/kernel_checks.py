"""Running every kernel at once, and differentiating without autograd."""

import functools

import torch
from references import (
    randn,
    tensor,
)

import torch_utp
from torch_utp import taylor


def gradient(f, A, *cotangents):
    """The gradient of Σ <cotangent, output>. The cotangents reach the kernels as they are."""
    A = A.detach().requires_grad_()
    return torch.autograd.grad(f(A), A, cotangents)[0]


def difference(f, A, dA, step=2.0**-13):
    """The derivative of each output of f along dA, by central differences of fourth order."""
    far_left, left, right, far_right = (f(A + k * step * dA) for k in (-2, -1, 1, 2))
    return [
        (8 * (c - b) - (d - a)) / (12 * step)
        for a, b, c, d in zip(far_left, left, right, far_right, strict=True)
    ]


def inner(X, Y, batch):
    """<X, Y> for each of the `batch` items on axis 1."""
    return (X.double() * Y.double()).reshape(len(X), batch, -1).sum((0, 2))


def assert_gradient(f, A, direction=None, tolerance=None):
    """Hold the gradient of f against differences in float64, for each item of one batch axis."""
    dA = randn(*A.shape) / A.shape[-2] ** 0.5 if direction is None else direction
    slopes, batch = difference(f, A.double(), dA), A.shape[1]
    cotangents = [randn(*X.shape).to(A.dtype) for X in slopes]
    expected = sum(inner(X, Y, batch) for X, Y in zip(slopes, cotangents, strict=True))
    size = sum(inner(X, X, batch) for X in slopes).sqrt()
    error = (inner(gradient(f, A, *cotangents), dA, batch) - expected).abs()
    tolerance = tolerance or (1e-8 if A.dtype == torch.float64 else 2e-4)
    assert (size > 0).all()
    assert (error <= tolerance * size).all(), (error / size).max()


def every_kernel(A, B):
    """The results of all kernels on square A, with B as the cotangents and the other factor.

    Each result has its batch axis second, even ``info``. Nothing raises or warns on values.
    """
    A = A.detach().requires_grad_()
    Q, R, qr_info = torch_utp.qr_ex(A)
    w, V, info, determined = torch_utp.eigh_ex(A)
    values, values_info = torch_utp.eigvalsh_ex(A.detach())
    results = [
        Q,
        R,
        w,
        V,
        values,
        torch_utp.matmul(A, B),
        *torch.autograd.grad((Q, R), A, (B, B)),
        *torch.autograd.grad((w, V), A, (B[..., 0, :], B), retain_graph=True),
        *torch.autograd.grad(w, A, B[..., 0]),
    ]
    return [X.detach() for X in results] + [
        X[None] for X in (qr_info, info, values_info, determined)
    ]


@functools.cache
def solved(make, reference, *shape):
    """An input that float32 holds exactly, and its factors."""
    A = make(*shape, dtype=torch.float32).double()
    return A, *reference(A)


X, Z = [[0, 1], [1, 0]], [[1, 0], [0, -1]]


def polynomial(*coefficients, order=None, dtype=torch.float64):
    return taylor(*map(tensor, coefficients), order=order).to(dtype)


# (N, D, batch). Packs hold 2, 4, 8 or 16 matrices, so these batches fill them in every way.
SQUARE = [
    *((N, D, batch) for N in (1, 2, 3, 4) for D, batch in ((1, 17), (2, 16), (5, 7))),
    *((5, 7, 3), (6, 3, 33), (7, 4, 1), (8, 1, 9), (8, 4, 5), (9, 2, 15), (11, 3, 2)),
    *((15, 2, 3), (16, 4, 1), (17, 3, 2), (31, 1, 2), (32, 2, 1), (33, 3, 1)),
]


GRADIENT_SIZES = [(1, 3, 3), (2, 1, 5), (3, 4, 17), (4, 2, 9), (5, 5, 2), (9, 3, 3), (17, 2, 1)]


def stored_as(X, order):
    """X with its axes in another order in memory."""
    return X.permute(order).contiguous().permute([order.index(axis) for axis in range(4)])


def padded(X, step):
    """X as a slice of a larger tensor, with NaN between its entries."""
    larger = X.new_full([step * size + 2 for size in X.shape], torch.nan)
    return larger[tuple(slice(1, 1 + step * size, step) for size in X.shape)].copy_(X)


def views(X):
    """Tensors of X's shape with all kinds of strides."""
    D, batch, M, N = X.shape
    yield from (stored_as(X, order) for order in [(0, 1, 3, 2), (1, 0, 2, 3), (2, 3, 0, 1)])
    yield from (padded(X, step) for step in (1, 2))
    yield from (X.narrow(axis, 0, 1).expand_as(X) for axis in range(4))
    yield X.flatten().as_strided(X.shape, (1, 1, 1, 1))  # overlapping Hankel matrices
    yield torch.complex(X, X).conj().imag  # negated lazily
    yield torch.cat([X.new_zeros(1), X.flatten()])[1:].view(D, batch, M, N)  # misaligned


def extreme(dtype):
    return 1e25 if dtype == torch.float32 else 1e200
