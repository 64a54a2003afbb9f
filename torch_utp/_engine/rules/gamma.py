"""The gamma function and its relatives.

lgamma and digamma satisfy no algebraic differential equation, and composing with their own Taylor
series would cost O(D³). Instead the formula that evaluates ψ runs on series: with z = x + m,

    ψ(x) = log z − 1/(2z) − Σ_n B_2n / (2n z^2n) − Σ_(j<m) 1/(x + j)      for x > 0,
    ψ(x) = ψ(1 − x) − π / tan(πx)                                         otherwise.

After eight Bernoulli numbers the remainder is about 3 z⁻¹⁸. Its coefficient k, times xᵏ, is below
3 m⁻¹⁸ for every k, so one shift m serves all orders.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._series.arithmetic import divide, multiply
from ..recurrences import integral, logarithmic_rate, oscillation, plus, power, rate, with_value
from ..table import missing_rule, rule_for
from ..value import Taylor, base_point, varies
from .arithmetic import aligned
from .elementary import entrywise, with_slope
from .special import compose

_SHIFT = 12
_POWERS = (1, 2, 4, 6, 8, 10, 12, 14, 16)
_WEIGHTS = (1 / 2, 1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12, -3617 / 8160)


def _digamma(X: Tensor) -> Tensor:
    value = X[0].digamma()
    if len(X) == 1:
        return value.unsqueeze(0)
    options: dict = {"dtype": X.dtype, "device": X.device}
    reflected = X[0] < 0
    P = torch.where(reflected, plus(-X, 1), X)
    Z = plus(P, _SHIFT)
    poles = power(plus(P.unsqueeze(-1), torch.arange(_SHIFT, **options)), -1)
    tail = power(Z.unsqueeze(-1), -torch.tensor(_POWERS, **options))
    tail = tail * torch.tensor(_WEIGHTS, **options)
    Y = integral(value, logarithmic_rate(Z)) - tail.sum(-1) - poles.sum(-1)
    angle = math.pi * torch.where(reflected, X[0] - X[0].detach().round(), 0.5)
    sin, cos, speed = angle.sin(), angle.cos(), math.pi * rate(X)
    cotangent = divide(oscillation(cos, -sin, speed, -1), oscillation(sin, cos, speed, -1))
    return with_value(value, Y - torch.where(reflected, math.pi * cotangent, 0))


entrywise("digamma", lambda y0, X: _digamma(X))
with_slope("lgamma", _digamma)


@rule_for("special_zeta")
def _zeta(s: Any, q: Any) -> Taylor:
    """The slope of ζ(s, q) in q is −s ζ(s + 1, q)."""
    if varies(s):
        raise missing_rule("aten.special_zeta", "whose first argument varies")
    s, Q = aligned(s, q)
    factor, terms = 1, []
    for k in range(len(Q)):
        terms.append(factor * torch.special.zeta(s + k, Q[0]))
        factor = factor * -(s + k) / (k + 1)
    return Taylor(compose(torch.stack(terms), Q))


@rule_for("polygamma")
def _polygamma(n: int, x: Taylor) -> Tensor:
    if n == 0:
        return x.digamma()
    value = torch.polygamma(n, base_point(x))
    factor = (-1.0) ** (n + 1) * math.factorial(n)
    return Taylor(with_value(value, factor * _zeta(n + 1, x).coefficients))


@rule_for("mvlgamma")
def _mvlgamma(x: Taylor, p: int) -> Tensor:
    if p < 1:
        raise RuntimeError(f"mvlgamma needs p >= 1, not {p}.")
    shifts = torch.arange(p, dtype=x.dtype, device=x.device) / 2
    return (x.unsqueeze(-1) - shifts).lgamma().sum(-1) + p * (p - 1) * math.log(math.pi) / 4


def _incomplete(op: Callable[..., Tensor], sign: int, a: Tensor, x: Any) -> Taylor:
    if varies(a):
        raise missing_rule(f"aten.{op.__name__}", "whose first argument varies")
    a, X = aligned(a, x)
    value = op(a, X[0])
    if len(X) == 1:
        return Taylor(value.unsqueeze(0))
    z = Taylor(X[:-1])
    slope: Any = sign * (torch.xlogy(a - 1, z) - z - a.lgamma()).exp()
    return Taylor(integral(value, multiply(rate(X), slope.coefficients)))


rule_for("igamma")(partial(_incomplete, torch.igamma, 1))
rule_for("igammac")(partial(_incomplete, torch.igammac, -1))
