"""Special functions, each composed of its own Taylor series and that of its argument.

That takes O(D³) operations. But their differential equations divide by x or cancel, and so cannot
run on the series itself, as those of the elementary functions do.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..._series.arithmetic import multiply, with_value
from ..recurrences import rate
from ..table import rule_for
from ..value import Taylor, base_point
from .expansions import EXPANSIONS


def compose(C: Tensor, X: Tensor) -> Tensor:
    """f(x(t)), where C holds the Taylor coefficients of f about x(0)."""
    Y = C[-1:]
    for k in range(len(X) - 2, -1, -1):
        Y = torch.cat([C[k : k + 1], multiply(Y, X[1 : len(Y) + 1])])
    return Y


class Special(Operator):
    """A derivative of a function in `EXPANSIONS`. Some have none in torch, or a wrong one at 0."""

    schema = "special(Tensor X, str name, int order) -> Tensor"

    @staticmethod
    def compute(X: Tensor, name: str, order: int) -> Tensor:
        precise = X.to(torch.promote_types(X.dtype, torch.float64)).reshape(len(X), -1)
        C = EXPANSIONS[name](precise[0], len(X) + order)
        for _ in range(order):
            C = rate(C)
        return X.new_empty(X.shape).copy_(compose(C, precise).view(X.shape))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, str, int], output: Tensor) -> None:
        save(ctx, inputs[0])
        ctx.slope = inputs[1], inputs[2] + 1

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dX: Tensor, *_: None) -> Tensor:
        return multiply(_special(saved[0], *ctx.slope), dX)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], Y_bar: Tensor) -> Derivatives:
        return multiply(_special(saved[0], *ctx.slope).conj(), Y_bar), None, None


_special = register(Special)


def with_derivatives_of(y: Tensor, value: Tensor) -> Tensor:
    return torch.where(value.isfinite() & y.isfinite(), with_value(y, value), value)


def _rule(op: Any, name: str, factor: float, x: Taylor) -> Taylor:
    """For op(x) = f(factor x). Coefficient 0 is what torch computes."""
    X = x.coefficients
    Y = _special(X if factor == 1 else factor * X, name, 0)
    value = op(X[:1].detach())
    return Taylor(torch.cat([with_derivatives_of(Y[:1], value), Y[1:]]))


_NAMES = """
    i0:i0 special_i1:i1 special_i0e:i0e special_i1e:i1e special_erfcx:erfcx
    special_modified_bessel_i0:i0 special_modified_bessel_i1:i1
    special_modified_bessel_k0:k0 special_modified_bessel_k1:k1
    special_scaled_modified_bessel_k0:k0e special_scaled_modified_bessel_k1:k1e
    special_bessel_j0:j0 special_bessel_j1:j1 special_bessel_y0:y0 special_bessel_y1:y1
    special_spherical_bessel_j0:spherical_j0
"""
for _operator, _name in (pair.split(":") for pair in _NAMES.split()):
    rule_for(_operator)(partial(_rule, getattr(torch.ops.aten, _operator, None), _name, 1))
rule_for("sinc")(partial(_rule, torch.sinc, "spherical_j0", math.pi))


@rule_for("special_log_ndtr")
def _log_ndtr(x: Taylor) -> Tensor:
    negative = base_point(x) < 0
    z = torch.where(negative, -x, x) * math.sqrt(0.5)
    left = (torch.special.erfcx(z) / 2).log() - z * z
    return torch.where(negative, left, (torch.erfc(z) / -2).log1p())
