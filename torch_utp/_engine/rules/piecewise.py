"""Operators that choose between branches. Coefficient 0 makes the choice for the whole series."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..recurrences import with_value
from ..table import Axes, Rule, each_overload, rule_for
from ..value import Taylor, base_point

# From torch 2.14 on, clamp, fmax and fmin share a tie between two tensors, as maximum does, and a
# bound that is a number wins one. Before, the first argument won.
_SHARES_TIES = torch.__version__ >= "2.14"


@rule_for("abs")
def _abs(x: Taylor) -> Tensor:
    if x.is_complex():
        return torch.linalg.vector_norm(torch.view_as_real(x), dim=-1)
    X = x.coefficients  # at 0 take a true branch: torch's slope of 0 would make |x|² vanish
    return Taylor(torch.where(X[0] < 0, -X, X + 0))


@rule_for("sgn")
def _sgn(x: Taylor) -> Tensor:
    return x / x.abs() if x.is_complex() else x.sign()


@rule_for("copysign")
def _copysign(x: Tensor, sign: Any) -> Tensor:
    return x.abs() * torch.ones_like(x).copysign(base_point(sign))


@rule_for("frac")
def _frac(x: Taylor) -> Tensor:
    return x - x.trunc()


def _mean(a: Tensor, b: Tensor, like: Tensor) -> Tensor:
    return a.to(like.dtype) / 2 + b.to(like.dtype) / 2


@rule_for("clamp clamp_min")
def _clamp(x: Any, low: Any = None, high: Any = None) -> Tensor:
    for bound, beyond in ((low, torch.lt), (high, torch.gt)):
        if bound is not None:
            value, limit = base_point(x), base_point(bound)
            result = torch.where(beyond(value, limit) | (limit != limit), bound, x)
            if _SHARES_TIES:
                tied = value == limit
                if isinstance(low, Tensor) and isinstance(high, Tensor):
                    tied = tied & (base_point(low) != base_point(high))
                shared = _mean(x, bound, result) if isinstance(bound, Tensor) else bound
                result = torch.where(tied, shared, result)
            x = result
    return x


@rule_for("clamp_max")
def _clamp_max(x: Any, high: Any) -> Tensor:
    return _clamp(x, None, high)


@rule_for("nan_to_num")
def _nan_to_num(x: Taylor, *replacements: Any) -> Tensor:
    value = base_point(x)
    return torch.where(value.isfinite(), x, value.detach().nan_to_num(*replacements))


def _extreme_of_two(wins: Callable[[Tensor, Tensor], Tensor], a: Any, b: Any) -> Tensor:
    """A tie gives the mean of both, and NaN wins, as in torch."""
    a0, b0 = base_point(a), base_point(b)
    winner = torch.where(wins(a0, b0) | a0.isnan(), a, b)
    return torch.where(a0 == b0, _mean(a, b, winner), winner)


rule_for("maximum max.other")(partial(_extreme_of_two, torch.gt))
rule_for("minimum min.other")(partial(_extreme_of_two, torch.lt))


def _extreme_number(wins: Callable[[Tensor, Tensor], Tensor], a: Any, b: Any) -> Tensor:
    """NaN loses, as in torch."""
    a0, b0 = base_point(a), base_point(b)
    winner = torch.where(wins(a0, b0) | b0.isnan(), a, b)
    return torch.where(a0 == b0, _mean(a, b, winner), winner) if _SHARES_TIES else winner


rule_for("fmax")(partial(_extreme_number, torch.ge))
rule_for("fmin")(partial(_extreme_number, torch.le))


def _extreme(op: Callable[..., Tensor], x: Taylor, dim: Axes = (), keepdim: bool = False) -> Tensor:
    """The mean of the series that tie for the extreme, as in torch."""
    x0 = base_point(x)
    tied = x0 == op(x0, dim, True)
    total: Any = torch.where(tied, x, 0).sum(dim, keepdim) / tied.sum(dim, keepdim)
    return Taylor(with_value(op(x0, dim, keepdim), total.coefficients))


rule_for("amax max.default")(partial(_extreme, torch.amax))
rule_for("amin min.default")(partial(_extreme, torch.amin))


@rule_for("aminmax")
def _aminmax(x: Taylor, *, dim: Axes = None, keepdim: bool = False) -> tuple[Tensor, Tensor]:
    dim = () if dim is None else dim
    return x.amin(dim, keepdim), x.amax(dim, keepdim)


@rule_for("median.default")
def _median(x: Taylor) -> Tensor:
    return x.flatten().median(0).values


def _by_indices(op: Callable[..., Tensor]) -> Rule:
    """An operator that returns some entries along an axis, and their indices."""
    arguments = private.schema(op).arguments
    place = [argument.name for argument in arguments].index("dim")

    def rule(x: Taylor, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
        default = kwargs.get("dim", arguments[place].default_value)
        dim = args[place - 1] if len(args) >= place else default
        indices = op(base_point(x).detach(), *args, **kwargs)[1]
        if indices.ndim < x.ndim:
            return x.gather(dim, indices.unsqueeze(dim)).squeeze(dim), indices
        return x.gather(dim, indices), indices

    return rule


each_overload(
    "max.dim min.dim sort.default sort.stable topk kthvalue.default median.dim cummax.default "
    "cummin.default",
    _by_indices,
)


def _max_pool(axes: int, op: Callable[..., Tensor]) -> Rule:
    def rule(x: Taylor, *args: Any) -> tuple[Tensor, Tensor]:
        indices = op(base_point(x).detach(), *args)[1]
        flat = indices.flatten(-axes)
        return x.flatten(-axes).gather(-1, flat).reshape(indices.shape), indices

    return rule


each_overload("max_pool2d_with_indices adaptive_max_pool2d", partial(_max_pool, 2))
each_overload("max_pool3d_with_indices adaptive_max_pool3d", partial(_max_pool, 3))
