"""Sums, products, quotients and powers. A constant operand stays one tensor."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from ..._series.arithmetic import constant, divide, multiply, sqrt
from ..recurrences import exponential, natural_power, plus, power, rate, with_value
from ..table import rule_for
from ..value import Taylor, base_point, varies
from .constant import at_base_point


def aligned(a: Any, b: Any) -> tuple[Any, Any]:
    """The coefficients of each operand that varies, ready to broadcast; constants as they are."""
    A, B = (x.coefficients if varies(x) else x for x in (a, b))
    if not (isinstance(A, Tensor) and isinstance(B, Tensor)):
        return A, B
    if A.dtype != B.dtype:  # the coefficient axis must not spoil the promotion of scalars
        dtype = torch.result_type(base_point(a), base_point(b))
        A, B = A.to(dtype), B.to(dtype)
    ndim = max(A.ndim - varies(a), B.ndim - varies(b))
    return (with_axes(A, ndim) if varies(a) else A), (with_axes(B, ndim) if varies(b) else B)


def with_axes(X: Tensor, ndim: int) -> Tensor:
    """The same coefficients, with leading axes of length 1 so that each has `ndim` axes."""
    missing = ndim + 1 - X.ndim
    return X.reshape(len(X), *(1,) * missing, *X.shape[1:]) if missing > 0 else X


@rule_for("add")
def add(a: Any, b: Any, alpha: complex = 1) -> Taylor:
    A, B = aligned(a, b)
    if alpha != 1:
        B = B * alpha
    if not varies(a):
        return Taylor(plus(B, A))
    return Taylor(A + B if varies(b) else plus(A, B))


@rule_for("sub")
def _sub(a: Any, b: Any, alpha: complex = 1) -> Taylor:
    return add(a, b, -alpha)


@rule_for("rsub")
def _rsub(a: Any, b: Any, alpha: complex = 1) -> Taylor:
    return add(b, a, -alpha)


@rule_for("neg")
def _neg(x: Taylor) -> Taylor:
    return Taylor(-x.coefficients)


@rule_for("mul")
def _mul(a: Any, b: Any) -> Taylor:
    A, B = aligned(a, b)
    return Taylor(multiply(A, B) if varies(a) and varies(b) else A * B)


@rule_for("div")
def _div(a: Any, b: Any, *, rounding_mode: str | None = None) -> Tensor:
    if rounding_mode is not None:
        return at_base_point(torch.div, a, b, rounding_mode=rounding_mode)
    A, B = aligned(a, b)
    if not varies(b):
        return Taylor(A / B)
    return Taylor(divide(A if varies(a) else constant(A * torch.ones_like(B[0]), len(B)), B))


@rule_for("reciprocal")
def _reciprocal(x: Taylor) -> Tensor:
    return _div(1, x)


def _modulo(op: Callable[..., Tensor], a: Any, b: Any) -> Taylor:
    a0, b0 = base_point(a), base_point(b)
    value = op(a0, b0)
    quotient = ((a0 - value) / b0).detach().round()
    return Taylor(with_value(value, (a - quotient * b).coefficients))


rule_for("remainder")(lambda a, b: _modulo(torch.remainder, a, b))
rule_for("fmod")(lambda a, b: _modulo(torch.fmod, a, b))


@rule_for("sqrt")
def _sqrt(x: Taylor) -> Taylor:
    return Taylor(sqrt(x.coefficients))


@rule_for("rsqrt")
def _rsqrt(x: Taylor) -> Taylor:
    return Taylor(power(x.coefficients, -0.5))


@rule_for("pow")
def _pow(base: Any, exponent: Any) -> Tensor:
    if varies(exponent):
        return _varying_power(base, exponent)
    X, p = aligned(base, exponent)
    if isinstance(p, Tensor):
        return Taylor(_tensor_power(X, p))
    if p == 0:
        return torch.ones_like(base)
    if not isinstance(p, complex) and p > 0 and p % 1 == 0:
        return Taylor(natural_power(X, int(p)))
    return Taylor(power(X, p))


def _tensor_power(X: Tensor, p: Tensor) -> Tensor:
    """xᵖ = xⁿ xᵖ⁻ⁿ, where n is p at the entries that are natural numbers, and 0 elsewhere.

    Squaring gives xⁿ, at x(0) = 0 too. The second factor is then 1, but carries the gradient in p.
    An n beyond the cap leaves a true power, or nothing within D coefficients if x(0) = 0.
    """
    bits = max(5, (len(X) + 1).bit_length())
    n = p.detach().real
    natural = (p == n.round()) & (n >= 0)
    n = torch.where(natural, n, 0).clamp(max=2**bits - 1)
    one = constant(torch.ones_like(X[0]), len(X))
    factors = [power(torch.where(natural & (X[0] == 0), one, X), p - n)]
    square = X
    for bit in range(bits):
        factors.append(torch.where(n // 2**bit % 2 == 1, square, one))
        if bit + 1 < bits:  # square only where it is needed, since it could overflow
            square = natural_power(torch.where(n >= 2 ** (bit + 1), square, one), 2)
    return reduce(multiply, factors)


def _varying_power(base: Any, exponent: Taylor) -> Taylor:
    """y′ = y (p log x)′."""
    value = base_point(base) ** base_point(exponent)
    if not isinstance(base, Tensor):
        base = torch.full((), base, dtype=value.dtype, device=value.device)
    if not varies(base):
        base = torch.where((base == 0) & (value == 0), 1, base)
    logarithm: Any = (exponent * base.to(value.dtype).log()).to(value.dtype)
    return Taylor(exponential(value, rate(logarithm.coefficients)))
