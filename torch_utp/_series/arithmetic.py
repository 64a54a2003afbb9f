"""Entrywise arithmetic on truncated power series, in differentiable torch operations.

Axis 0 holds the coefficients. Operands have the same number of axes, and the others broadcast.
"""

import torch
from torch import Tensor


def flip(X: Tensor) -> Tensor:
    """Reverse the coefficients."""
    return X if X.shape[0] == 1 else X.flip(0)


def constant(X0: Tensor, D: int) -> Tensor:
    """The series of D coefficients that equals ``X0`` for every t."""
    return pad(X0.unsqueeze(0), D - 1)


def pad(X: Tensor, count: int) -> Tensor:
    """X followed by ``count`` zero coefficients."""
    return torch.cat([X, X.new_zeros((count, *X.shape[1:]))])


def identity(like: Tensor, N: int) -> Tensor:
    """The constant N×N identity, which broadcasts against the matrix polynomial ``like``."""
    eye = torch.eye(N, dtype=like.dtype, device=like.device)
    return constant(eye[(None,) * (like.dim() - 3)], like.shape[0])


def finite_items(X: Tensor, axes: int = 2) -> Tensor:
    """Which items, of that many axes, are finite in every coefficient. This reads no value."""
    return X.isfinite().all((0, *range(-axes, 0)))


def spoiled(X: Tensor, source: Tensor) -> Tensor:
    """The matrix polynomial X, with NaN in the items where ``source`` is not finite throughout."""
    return X + torch.where(finite_items(source), 0, torch.nan).to(X.dtype)[..., None, None]


def multiply(X: Tensor, Y: Tensor) -> Tensor:
    if X.shape[0] == 1:
        return X * Y
    Y = Y.flip(0)
    return torch.stack([(X[: d + 1] * Y[-d - 1 :]).sum(0) for d in range(X.shape[0])])


def divide(X: Tensor, Y: Tensor) -> Tensor:
    Z: list[Tensor] = []
    for d in range(X.shape[0]):
        rest = X[d]
        for k in range(d):
            rest = rest - Z[k] * Y[d - k]
        Z.append(rest / Y[0])
    return torch.stack(Z)


def sqrt(X: Tensor) -> Tensor:
    Z = [X[0].sqrt()]
    for d in range(1, X.shape[0]):
        rest = X[d]
        for k in range(1, d):
            rest = rest - Z[k] * Z[d - k]
        Z.append(rest / (2 * Z[0]))
    return torch.stack(Z)


def inverse_phase(X: Tensor) -> Tensor:
    """conj(x) / |x|, the unit factor that makes a complex series real and positive."""
    return divide(X.conj(), sqrt(multiply(X, X.conj())))


def identity_like(A: Tensor) -> Tensor:
    """The constant series I, with as many rows as A has columns."""
    N = A.shape[-1]
    return identity(A, N).expand(*A.shape[:-2], N, N)


def with_value(X: Tensor, value: Tensor) -> Tensor:
    """A tensor that equals ``value`` and has the derivatives of X."""
    return X - X.detach() + value
