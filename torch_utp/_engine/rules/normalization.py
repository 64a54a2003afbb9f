"""Normalization layers and attention."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..table import missing_rule, rule_for
from ..value import Taylor, varies
from .constant import at_base_point


def _with_moments(x: Tensor, dims: list[int], eps: float) -> tuple[Tensor, Tensor, Tensor]:
    """The standardized x, its mean, and the inverse of its standard deviation."""
    mean = x.mean(dims, keepdim=True)
    centred = x - mean
    scale = (centred.square().mean(dims, keepdim=True) + eps).rsqrt()
    return centred * scale, mean, scale


def _standardize(x: Tensor, dims: list[int], eps: float) -> Tensor:
    return _with_moments(x, dims, eps)[0]


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None) -> Tensor:
    x = x if weight is None else x * weight
    return x if bias is None else x + bias


def _per_channel(x: Tensor, *vectors: Any) -> list[Any]:
    return [v if v is None else v.reshape(-1, *(1,) * (x.ndim - 2)) for v in vectors]


def _last_axes(x: Tensor, shape: Sequence[int]) -> list[int]:
    if list(x.shape[-len(shape) :]) != list(shape):
        raise RuntimeError(f"Cannot normalize shape {tuple(x.shape)} over the shape {shape}.")
    return list(range(-len(shape), 0))


@rule_for("layer_norm")
def _layer_norm(
    x: Tensor,
    shape: Sequence[int],
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn: bool = False,
) -> Tensor:
    return _affine(_standardize(x, _last_axes(x, shape), eps), weight, bias)


@rule_for("rms_norm")
def _rms_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None = None, eps: float | None = None
) -> Tensor:
    if eps is None:
        eps = torch.finfo(torch.promote_types(x.dtype, torch.float32)).eps
    mean_square = x.square().mean(_last_axes(x, shape), keepdim=True)
    return _affine(x * (mean_square + eps).rsqrt(), weight, None)


@rule_for("group_norm")
def _group_norm(
    x: Tensor,
    groups: int,
    weight: Tensor | None = None,
    bias: Tensor | None = None,
    eps: float = 1e-5,
    cudnn: bool = False,
) -> Tensor:
    grouped = x.unflatten(1, (groups, -1)).flatten(2)
    return _affine(_standardize(grouped, [2], eps).reshape(x.shape), *_per_channel(x, weight, bias))


@rule_for("batch_norm")
def _batch_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    mean: Tensor | None,
    variance: Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
    cudnn: bool,
) -> Tensor:
    if not training:
        mean, variance = _per_channel(x, mean, variance)
        return _affine((x - mean) * (variance + eps).rsqrt(), *_per_channel(x, weight, bias))
    if varies(mean) or varies(variance):
        raise missing_rule("aten.batch_norm", "in training with running statistics that vary")
    if mean is not None:  # the running statistics follow coefficient 0
        at_base_point(torch.batch_norm, x, None, None, mean, variance, True, momentum, eps, cudnn)
    return _affine(_standardize(x, [0, *range(2, x.ndim)], eps), *_per_channel(x, weight, bias))


@rule_for("native_layer_norm")
def _native_layer_norm(
    x: Tensor, shape: Sequence[int], weight: Tensor | None, bias: Tensor | None, eps: float
) -> tuple[Tensor, ...]:
    y, mean, scale = _with_moments(x, _last_axes(x, shape), eps)
    if not math.prod(shape):
        mean = torch.zeros_like(mean)
    return _affine(y, weight, bias), mean, scale


@rule_for("native_group_norm")
def _native_group_norm(
    x: Tensor,
    weight: Tensor | None,
    bias: Tensor | None,
    items: int,
    channels: int,
    places: int,
    groups: int,
    eps: float,
) -> tuple[Tensor, ...]:
    y, mean, scale = _with_moments(x.reshape(items, groups, channels // groups * places), [2], eps)
    y = _affine(y.reshape(x.shape), *_per_channel(x, weight, bias))
    return y, mean.squeeze(2), scale.squeeze(2)


@rule_for("native_batch_norm")
def _native_batch_norm(x: Tensor, *args: Any) -> tuple[Tensor, ...]:
    weight, bias, mean, variance, training, momentum, eps = args
    y = _batch_norm(x, weight, bias, mean, variance, training, momentum, eps, False)
    if not training:
        return y, x.new_empty(0), x.new_empty(0)
    _, mean, scale = _with_moments(x, [0, *range(2, x.ndim)], eps)
    return y, mean.flatten(), scale.flatten()


@rule_for("_weight_norm")
def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    return v * (g / torch.norm_except_dim(v, 2, dim))


@rule_for("scaled_dot_product_attention")
def _attention(
    query: Taylor, key: Taylor, value: Taylor, mask: Tensor | None = None, *args: Any, **kwargs: Any
) -> Tensor:
    if mask is not None and mask.dtype == torch.bool:
        mask = torch.zeros_like(mask, dtype=query.dtype).masked_fill(~mask, -torch.inf)
    return private.unfused_attention(query, key, value, mask, *args, **kwargs)[0]
