"""Reductions that are not linear: products, variances, norms, and sums of exponentials."""

import math
from typing import Any

import torch
from torch import Tensor

from ..recurrences import with_value
from ..table import rule_for
from ..value import Taylor, base_point


@rule_for("prod")
def _prod(x: Tensor, dim: int | None = None, keepdim: bool = False, *, dtype: Any = None) -> Tensor:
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


def _scan(combine: Any, x: Tensor, dim: int) -> Tensor:
    if x.ndim == 0:
        return x
    x, reach = x.movedim(dim, 0), 1
    while reach < len(x):
        x, reach = torch.cat([x[:reach], combine(x[reach:], x[:-reach])]), 2 * reach
    return x.movedim(0, dim)


@rule_for("cumprod")
def _cumprod(x: Tensor, dim: int, *, dtype: Any = None) -> Tensor:
    return _scan(torch.mul, x.to(dtype or x.dtype), dim)


def _squared_magnitude(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


@rule_for("var_mean.correction")
def _var_mean(
    x: Taylor, dim: Any = None, *, correction: Any = None, keepdim: bool = False
) -> tuple[Tensor, Tensor]:
    mean = x.mean(dim, keepdim=True)
    squares = _squared_magnitude(x - mean).sum(dim, keepdim=keepdim)
    freedom = x.numel() // max(mean.numel(), 1) - (1 if correction is None else correction)
    return squares / max(freedom, 0), mean.reshape(squares.shape)


@rule_for("std_mean.correction")
def _std_mean(*args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    variance, mean = _var_mean(*args, **kwargs)
    return variance.sqrt(), mean


rule_for("var.correction")(lambda *args, **kwargs: _var_mean(*args, **kwargs)[0])
rule_for("std.correction")(lambda *args, **kwargs: _std_mean(*args, **kwargs)[0])


@rule_for("linalg_vector_norm norm")
def _norm(
    x: Any, order: Any = 2, dim: Any = None, keepdim: bool = False, *, dtype: Any = None
) -> Tensor:
    x, dim, order = x.to(dtype or x.dtype), dim or (), 2 if order is None else order
    if order == 0 or x.numel() == 0:
        return torch.linalg.vector_norm(x.detach(), order, dim or None, keepdim)
    if order == 1:
        return x.abs().sum(dim, keepdim)
    if math.isinf(order):
        return (torch.amax if order > 0 else torch.amin)(x.abs(), dim, keepdim)
    largest = base_point(x).detach().abs().amax(dim, True)
    zero = largest == 0
    scale = torch.where(zero | largest.isinf(), 1, largest)
    unit = torch.where(zero, 1, x / scale)
    if order == 2:
        norm: Any = _squared_magnitude(unit).sum(dim, True).sqrt() * scale
    else:
        norm = (unit.abs() ** order).sum(dim, True) ** (1 / order) * scale
    # The norm of a zero vector is zero for as long as the vector is, and then has no series.
    moved = torch.stack([(term != 0).sum(dim, True) for term in x.coefficients]).cumsum(0) > 0
    factor = torch.where(zero, torch.where(moved, math.nan, 0).to(norm.dtype), 1)
    norm = Taylor(norm.coefficients * factor)
    return norm if keepdim else norm.squeeze(tuple(dim or range(x.ndim)))


@rule_for("hypot")
def _hypot(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.result_type(a, b)
    return _norm(torch.stack(torch.broadcast_tensors(a, b)).to(dtype), 2, [0])


@rule_for("dist")
def _dist(a: Tensor, b: Tensor, p: float = 2) -> Tensor:
    return _norm(a - b, p)


@rule_for("cdist")
def _cdist(a: Tensor, b: Tensor, p: float = 2, compute_mode: Any = None) -> Tensor:
    return _norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, [-1])


@rule_for("pdist")
def _pdist(x: Tensor, p: float = 2) -> Tensor:
    if x.ndim != 2 or p < 0:
        raise RuntimeError("pdist needs a tensor of two dimensions, and a p that is not negative.")
    first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
    return _norm(x[first] - x[second], p, [-1])


def _shift(x: Tensor, dim: Any) -> Tensor:
    """The constant to subtract so that no exponential overflows."""
    x0 = base_point(x).detach().real
    return x0.amax(dim, True).nan_to_num(0, 0, 0) if x.numel() else x0.sum(dim, True)


@rule_for("logsumexp")
def _logsumexp(x: Tensor, dim: Any, keepdim: bool = False) -> Tensor:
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
def _safe_softmax(x: Tensor, dim: int, dtype: Any = None) -> Tensor:
    """Attention's softmax, which gives zeros for a row that is masked entirely."""
    masked = base_point(x).isneginf().all(dim, True)
    return torch.where(masked, 0, torch.where(masked, 0, x).softmax(dim, dtype))
