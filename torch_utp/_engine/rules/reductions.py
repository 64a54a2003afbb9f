"""Reductions that are not linear: products, variances, and sums of exponentials."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..recurrences import with_value
from ..table import Axes, rule_for
from ..value import Taylor, base_point
from .norms import squared_magnitude, vector_norm


@rule_for("prod")
def _prod(
    x: Tensor, dim: int | None = None, keepdim: bool = False, *, dtype: torch.dtype | None = None
) -> Tensor:
    """Multiplies in pairs, without dividing, so that zeros are no special case."""
    x = x.to(dtype or x.dtype)
    if dim is None or x.ndim == 0:
        x, dim, keepdim = x.flatten(), 0, False
    x = x.movedim(dim, 0)
    if len(x) == 0:
        x = x.new_ones(1, *x.shape[1:])
    while len(x) > 1:
        half = len(x) // 2
        x = torch.cat([x[:half] * x[half : 2 * half], x[2 * half :]])
    return x.movedim(0, dim) if keepdim else x[0]


def _scan(combine: Callable[[Tensor, Tensor], Tensor], x: Tensor, dim: int) -> Tensor:
    if x.ndim == 0:
        return x
    x, reach = x.movedim(dim, 0), 1
    while reach < len(x):
        x, reach = torch.cat([x[:reach], combine(x[reach:], x[:-reach])]), 2 * reach
    return x.movedim(0, dim)


@rule_for("cumprod")
def _cumprod(x: Tensor, dim: int, *, dtype: torch.dtype | None = None) -> Tensor:
    return _scan(torch.mul, x.to(dtype or x.dtype), dim)


def _freedom(x: Tensor, mean: Tensor, correction: float | None) -> float:
    return max(x.numel() // max(mean.numel(), 1) - (1 if correction is None else correction), 0)


@rule_for("var_mean.correction")
def _var_mean(
    x: Taylor, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    mean = x.mean(dim, keepdim=True)
    squares = squared_magnitude(x - mean).sum(dim, keepdim=keepdim)
    return squares / _freedom(x, mean, correction), mean.reshape(squares.shape)


@rule_for("std_mean.correction")
def _std_mean(
    x: Taylor, dim: Axes = None, *, correction: float | None = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    mean = x.mean(dim, keepdim=True)
    spread = x - mean
    spread = spread - spread.mean(dim, keepdim=True)  # equal entries leave exact zeros
    norm = vector_norm(spread, 2, dim, keepdim)
    return norm / math.sqrt(_freedom(x, mean, correction)), mean.reshape(norm.shape)


rule_for("var.correction")(lambda *args, **kwargs: _var_mean(*args, **kwargs)[0])
rule_for("std.correction")(lambda *args, **kwargs: _std_mean(*args, **kwargs)[0])


def _shift(x: Tensor, dim: Axes) -> Tensor:
    """The constant to subtract so that no exponential overflows."""
    x0 = base_point(x).detach().real
    return x0.amax(dim, True).nan_to_num(0, 0, 0) if x.numel() else x0.sum(dim, True)


@rule_for("logsumexp")
def _logsumexp(x: Tensor, dim: Axes, keepdim: bool = False) -> Tensor:
    shift = _shift(x, dim)
    total = (x - shift).exp().sum(dim, keepdim)
    return total.log() + shift.reshape(total.shape)


@rule_for("logaddexp")
def _logaddexp(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.result_type(a, b)
    total: Any = _logsumexp(torch.stack(torch.broadcast_tensors(a, b)).to(dtype), [0])
    return Taylor(with_value(torch.logaddexp(base_point(a), base_point(b)), total.coefficients))


@rule_for("logaddexp2")
def _logaddexp2(a: Tensor, b: Tensor) -> Tensor:
    dtype, unit = torch.result_type(a, b), math.log(2)
    return _logaddexp(a.to(dtype) * unit, b.to(dtype) * unit) / unit


@rule_for("logcumsumexp")
def _logcumsumexp(x: Tensor, dim: int) -> Tensor:
    def combine(a: Tensor, b: Tensor) -> Tensor:
        masked = base_point(a).real.isneginf() & base_point(b).real.isneginf()
        return torch.where(masked, a, _logaddexp(torch.where(masked, 0, a), b))

    return _scan(combine, x, dim)


@rule_for("_log_softmax")
def _log_softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    x = (x.float() if half_to_float else x) - _shift(x, dim)
    return x - x.exp().sum(dim, True).log()


@rule_for("_softmax")
def _softmax(x: Tensor, dim: int, half_to_float: bool) -> Tensor:
    weights = ((x.float() if half_to_float else x) - _shift(x, dim)).exp()
    return weights / weights.sum(dim, True)


@rule_for("_safe_softmax")
def _safe_softmax(x: Tensor, dim: int, dtype: torch.dtype | None = None) -> Tensor:
    """Attention's softmax, which gives zeros for a row that is masked entirely."""
    masked = base_point(x).isneginf().all(dim, True)
    return torch.where(masked, 0, torch.where(masked, 0, x).softmax(dim, dtype))
