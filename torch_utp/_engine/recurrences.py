"""Entrywise functions of series, each from the differential equation that it satisfies.

All act on coefficient tensors, take O(D²) operations and contain no factorials. A function is
given its value `y0` at coefficient 0, so that this is exactly what torch computes.
"""

import torch
from torch import Tensor

from .._series.arithmetic import divide, multiply


def _degrees(X: Tensor, count: int) -> Tensor:
    """1, 2, ..., count along the coefficient axis."""
    degrees = torch.arange(1, count + 1, device=X.device)
    return degrees.view(count, *(1,) * (X.ndim - 1))


def rate(X: Tensor) -> Tensor:
    """x′(t), which has one coefficient less."""
    return X[1:] * _degrees(X, len(X) - 1)


def integral(y0: Tensor, dY: Tensor) -> Tensor:
    return torch.cat([y0.unsqueeze(0), dY / _degrees(dY, len(dY))])


def with_value(y0: Tensor, Y: Tensor) -> Tensor:
    """`Y` with `y0`, which may have the larger shape, as its coefficient 0."""
    return torch.cat([y0.unsqueeze(0), Y[1:].expand(-1, *y0.shape)])


def plus(X: Tensor, c: Tensor | complex) -> Tensor:
    return with_value(X[0] + c, X)


def integrated_term(dX: Tensor, past: Tensor) -> Tensor:
    """Coefficient k of ∫ u x′, where `past` holds u_(k−1), ..., u_0."""
    k = past.shape[0]
    if k == 1:
        return dX[:1] * past
    return (dX[:k] * past).sum(0, keepdim=True) / k


def exponential(y0: Tensor, dX: Tensor) -> Tensor:
    """y′ = y x′."""
    past = y0.unsqueeze(0)
    for _ in range(len(dX)):
        past = torch.cat([integrated_term(dX, past), past])
    return past.flip(0)


def oscillation(y0: Tensor, z0: Tensor, dX: Tensor, sign: int) -> Tensor:
    """y′ = z x′ and z′ = sign y x′: sines and cosines, circular or hyperbolic."""
    y, z, signed = y0.unsqueeze(0), z0.unsqueeze(0), sign * dX
    for _ in range(len(dX)):
        y, z = torch.cat([integrated_term(dX, z), y]), torch.cat([integrated_term(signed, y), z])
    return y.flip(0)


def riccati(y0: Tensor, u0: Tensor, dX: Tensor, a: int, b: int) -> Tensor:
    """y′ = u x′, where u = c + a y + b y² starts at `u0`: tan, tanh and the sigmoid."""
    y, u = y0.unsqueeze(0), u0.unsqueeze(0)
    for k in range(1, len(dX) + 1):
        term = integrated_term(dX, u)
        y = torch.cat([y, term])
        if k < len(dX):
            square = b * (y * y.flip(0)).sum(0, keepdim=True)
            u = torch.cat([square + a * term if a else square, u])
    return y


def logarithmic_rate(X: Tensor) -> Tensor:
    """x′ / x."""
    return divide(rate(X), X[:-1])


def power(X: Tensor, p: Tensor | complex) -> Tensor:
    """y′ = p y x′ / x, for a constant p and x(0) ≠ 0."""
    y0 = X[0] ** p
    return y0.unsqueeze(0) if len(X) == 1 else exponential(y0, p * logarithmic_rate(X))


def natural_power(X: Tensor, n: int) -> Tensor:
    """xⁿ for n ≥ 1 by repeated squaring, which does not divide and so holds at x(0) = 0."""
    if n == 1:
        return X
    half = natural_power(X, n // 2)
    square = multiply(half, half)
    return multiply(square, X) if n % 2 else square
