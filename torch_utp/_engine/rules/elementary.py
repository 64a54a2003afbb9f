"""Exponentials, logarithms, the trigonometric and hyperbolic functions, and error functions."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._series.arithmetic import divide, multiply, sqrt
from ..recurrences import (
    exponential,
    integral,
    integrated_term,
    logarithmic_rate,
    oscillation,
    plus,
    rate,
    riccati,
    with_value,
)
from ..table import aten, count_coefficients, rule_for
from ..value import Taylor, base_point, series

Series = Callable[[Tensor], Tensor]


def entrywise(name: str, recurrence: Callable[[Tensor, Tensor], Tensor]) -> None:
    """Register `recurrence(y0, X)`, which may take for granted that D > 1."""
    (op,) = aten(f"{name}.default")

    @rule_for(name)
    def rule(x: Taylor) -> Taylor:
        X = x.coefficients
        return Taylor(op(X) if len(X) == 1 else recurrence(op(X[0]), X))


def with_slope(name: str, slope: Series) -> None:
    """Register a function by y′ = slope(x) x′."""
    entrywise(name, lambda y0, X: integral(y0, multiply(rate(X), slope(X[:-1]))))


def _with_divisor(name: str, divisor: Series) -> None:
    """Register a function by y′ = x′ / divisor(x)."""
    entrywise(name, lambda y0, X: integral(y0, divide(rate(X), divisor(X[:-1]))))


def sigmoid(X: Tensor) -> Tensor:
    y0 = X[0].sigmoid()
    return riccati(y0, y0 * (-X[0]).sigmoid(), rate(X), 1, -1)


def _one_minus_square(X: Tensor) -> Tensor:
    return with_value((1 - X[0]) * (1 + X[0]), -multiply(X, X))


def _bell(X: Tensor) -> Tensor:
    exponent = -multiply(X, X)
    return exponential(2 / math.sqrt(math.pi) * exponent[0].exp(), rate(exponent))


entrywise("exp", lambda y0, X: exponential(y0, rate(X)))
entrywise("exp2", lambda y0, X: exponential(y0, math.log(2) * rate(X)))
entrywise("expm1", lambda y0, X: with_value(y0, exponential(X[0].exp(), rate(X))))
entrywise("log", lambda y0, X: integral(y0, logarithmic_rate(X)))
_with_divisor("log2", lambda X: math.log(2) * X)
_with_divisor("log10", lambda X: math.log(10) * X)
_with_divisor("log1p", lambda X: plus(X, 1))

entrywise("sin", lambda y0, X: oscillation(y0, X[0].cos(), rate(X), -1))
entrywise("cos", lambda y0, X: oscillation(y0, -X[0].sin(), rate(X), -1))
entrywise("sinh", lambda y0, X: oscillation(y0, X[0].cosh(), rate(X), 1))
entrywise("cosh", lambda y0, X: oscillation(y0, X[0].sinh(), rate(X), 1))
entrywise("tan", lambda y0, X: riccati(y0, 1 + y0 * y0, rate(X), 0, 1))
entrywise("tanh", lambda y0, X: riccati(y0, 1 - y0 * y0, rate(X), 0, -1))
entrywise("sigmoid", lambda y0, X: sigmoid(X))

_with_divisor("asin", lambda X: sqrt(_one_minus_square(X)))
_with_divisor("acos", lambda X: -sqrt(_one_minus_square(X)))
_with_divisor("atan", lambda X: plus(multiply(X, X), 1))
_with_divisor("asinh", lambda X: sqrt(plus(multiply(X, X), 1)))
_with_divisor("acosh", lambda X: multiply(sqrt(plus(X, -1)), sqrt(plus(X, 1))))
_with_divisor("atanh", _one_minus_square)

with_slope("erf", _bell)
with_slope("erfc", lambda X: -_bell(X))


def _erfinv(y0: Tensor, X: Tensor) -> Tensor:
    """y′ = u x′, where u = √π/2 exp(y²), and so u′ = u (y²)′."""
    dX, y = rate(X), y0.unsqueeze(0)
    u = math.sqrt(math.pi) / 2 * y.square().exp()
    square = y.square()
    for _ in range(len(dX)):
        y = torch.cat([integrated_term(dX, u), y])
        square = torch.cat([square, (y * y.flip(0)).sum(0, keepdim=True)])
        u = torch.cat([integrated_term(rate(square), u), u])
    return y.flip(0)


entrywise("erfinv", _erfinv)
entrywise("special_ndtri", lambda y0, X: with_value(y0, 2**0.5 * _erfinv(y0 / 2**0.5, 2 * X)))


@rule_for("atan2")
def _atan2(y: Any, x: Any) -> Taylor:
    """θ′ = (x y′ − y x′) / (x² + y²), in units of the radius so that no square overflows."""
    D = count_coefficients(y, x)
    value = torch.atan2(base_point(y), base_point(x))
    if D == 1:
        return Taylor(value.unsqueeze(0))
    radius = torch.hypot(*(base_point(z).detach().to(value.dtype) for z in (y, x)))
    Y, X = (series((z / radius).to(value.dtype), D) for z in (y, x))
    turn = multiply(X[:-1], rate(Y)) - multiply(Y[:-1], rate(X))
    return Taylor(integral(value, divide(turn, multiply(X, X) + multiply(Y, Y))))


@rule_for("angle")
def _angle(z: Taylor) -> Tensor:
    return torch.atan2(z.imag, z.real) if z.is_complex() else z.detach().angle()


@rule_for("polar")
def _polar(radius: Tensor, angle: Tensor) -> Tensor:
    return torch.complex(radius * angle.cos(), radius * angle.sin())


def _times_log(op: Callable[..., Tensor], log: Series, x: Any, y: Any) -> Tensor:
    value = op(base_point(x), base_point(y))
    if not isinstance(y, Tensor):
        y = torch.full_like(value, y)
    if not isinstance(x, Taylor):  # a constant zero stays zero, whatever y does
        y = torch.where(torch.as_tensor(x == 0, device=y.device), 1, y)
    product: Any = (x * log(y)).to(value.dtype)
    return Taylor(with_value(value, product.coefficients))


rule_for("xlogy")(partial(_times_log, torch.xlogy, torch.log))
rule_for("special_xlog1py")(partial(_times_log, torch.special.xlog1py, torch.log1p))
