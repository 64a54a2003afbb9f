"""Running every kernel at once, and differentiating without autograd."""

import torch
from references import randn

import torch_utp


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
