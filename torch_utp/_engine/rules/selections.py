"""The rarer operators whose branch coefficient 0 chooses, and random draws."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..table import each_overload, rule_for
from ..value import Taylor, base_point
from .constant import at_base_point
from .piecewise import _by_indices, _max_pool
from .special import with_derivatives_of

each_overload("nanmedian.dim mode.default", _by_indices)
each_overload("fractional_max_pool2d", partial(_max_pool, 2))
each_overload("fractional_max_pool3d", partial(_max_pool, 3))
# As in torch, no derivative passes through a draw.
each_overload("normal bernoulli poisson multinomial", lambda op: partial(at_base_point, op))


@rule_for("nanmedian.default")
def _nanmedian(x: Taylor) -> Tensor:
    return x.flatten().nanmedian(0).values


@rule_for("rrelu")
def _rrelu(
    x: Taylor, lower: float = 1 / 8, upper: float = 1 / 3, training: bool = False, *args: Any
) -> Tensor:
    if not training:  # torch has no rule for rrelu under vmap, which the drivers use
        return torch.nn.functional.leaky_relu(x, (lower + upper) / 2)
    signs = torch.where(x > 0, 1, -1).to(x.dtype)
    return x * (torch.rrelu(signs, lower, upper, True, *args) * signs)


@rule_for("frexp.Tensor")
def _frexp(x: Taylor) -> tuple[Tensor, Tensor]:
    exponent = at_base_point(torch.frexp, x).exponent
    return _ldexp(x, -exponent), exponent


@rule_for("ldexp.Tensor")
def _ldexp(x: Tensor, exponent: Tensor) -> Tensor:
    if exponent.is_floating_point() or exponent.is_complex():
        return x * 2.0**exponent
    half = exponent // 2  # the whole power may be out of range where the result is not
    first, second = (n.to(x.dtype.to_real()).exp2() for n in (half, exponent - half))
    return x * first * second


@rule_for("nextafter")
def _nextafter(x: Tensor, toward: Tensor) -> Tensor:
    value = torch.nextafter(base_point(x).detach(), base_point(toward).detach())
    return with_derivatives_of(x, value)
