"""Activations and dropout."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._series.arithmetic import multiply
from ..recurrences import integral, rate, with_value
from ..table import rule_for
from ..value import Taylor, base_point
from .elementary import sigmoid, with_slope

with_slope("log_sigmoid", lambda X: sigmoid(-X))


@rule_for("relu")
def _relu(x: Taylor) -> Taylor:
    X = x.coefficients
    return Taylor(torch.where(X[0] <= 0, 0, X))


@rule_for("hardtanh")
def _hardtanh(x: Taylor, low: float = -1, high: float = 1) -> Taylor:
    X = x.coefficients
    outside = (X[0] <= low) | (X[0] >= high)
    return Taylor(with_value(F.hardtanh(X[0], low, high), torch.where(outside, 0, X)))


@rule_for("softplus")
def _softplus(x: Taylor, beta: float = 1, threshold: float = 20) -> Taylor:
    X = x.coefficients
    if len(X) == 1:
        return Taylor(F.softplus(X, beta, threshold))
    smooth = integral(F.softplus(X[0], beta, threshold), multiply(rate(X), sigmoid(beta * X[:-1])))
    return Taylor(torch.where(beta * X[0] > threshold, X, smooth))


@rule_for("elu")
def _elu(x: Taylor, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Tensor:
    positive = base_point(x) > 0
    negative_branch = alpha * torch.expm1(input_scale * torch.where(positive, 0, x))
    return scale * torch.where(positive, x, negative_branch)


@rule_for("celu")
def _celu(x: Taylor, alpha: float = 1) -> Tensor:
    return _elu(x, alpha, 1, 1 / alpha)


@rule_for("gelu")
def _gelu(x: Taylor, *, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return x * torch.sigmoid(math.sqrt(8 / math.pi) * (x + 0.044715 * x**3))
    if approximate != "none":
        raise RuntimeError(f"gelu: approximate must be 'none' or 'tanh', not {approximate!r}.")
    return x / 2 * torch.erfc(x * -math.sqrt(0.5))


@rule_for("silu")
def _silu(x: Taylor) -> Tensor:
    return x * x.sigmoid()


@rule_for("logit")
def _logit(x: Tensor, eps: float | None = None) -> Tensor:
    if eps is not None:
        # At a bound, torch's slope is that of the inside, whatever `clamp` does.
        x = torch.where((x < eps) | (x > 1 - eps), base_point(x).clamp(eps, 1 - eps), x)
    return x.log() - (-x).log1p()


@rule_for("native_dropout")
def _native_dropout(x: Taylor, p: float, train: bool | None) -> tuple[Tensor, Tensor]:
    factor, mask = torch.native_dropout(torch.ones_like(x), p, train)
    return x * factor, mask.bool()
