"""lgamma and digamma.

They satisfy no algebraic differential equation, and composing with their own Taylor series would
cost O(D³). Instead the formula that evaluates ψ runs on series, in O(D²): with z = x + m,

    ψ(x) = log z − 1/(2z) − Σ_n B_2n / (2n z^2n) − Σ_(j<m) 1/(x + j)      for x > 0,
    ψ(x) = ψ(1 − x) − π / tan(πx)                                         otherwise.

After eight Bernoulli numbers the remainder is about 3 z⁻¹⁸. Its coefficient k, times xᵏ, is below
3 m⁻¹⁸ for every k, so one shift m serves all orders.
"""

import math

import torch
from torch import Tensor

from ..._series.arithmetic import divide
from ..recurrences import integral, logarithmic_rate, oscillation, plus, power, rate, with_value
from .elementary import entrywise, with_slope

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
