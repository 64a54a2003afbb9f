"""A derivative whose Taylor coefficients leave the range of the dtype.

Coefficient d is the derivative over d!, so it underflows long before the derivative does. Along
x + s t v it is sᵈ times as large. Scales s are tried downwards from the one that cancels d!, in
steps that cannot skip the range, and each entry takes the first at which it is finite.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .._engine.levels import anywhere, current, innermost
from .._runtime.report import warn
from .._runtime.torch_private import tree_flatten, tree_leaves, tree_unflatten, without_transforms


def in_range(
    coefficient: Callable[[float], Any], order: int, dtype: torch.dtype, rewind: Callable[[], None]
) -> Any:
    """The derivative of order 2 or more, from `coefficient(s)` along the line scaled by s."""
    first, scales = _scales(order, dtype)
    leaves, structure = tree_flatten(coefficient(first))
    if current.decide or torch.compiler.is_exporting() or all(map(_is_in_range, leaves)):
        # A captured or exported graph keeps the first scale.
        factor = math.factorial(order) / Fraction(first) ** order
        return tree_unflatten([_times(leaf, factor) for leaf in leaves], structure)
    results = [_Entries(leaf, first, order, scales[0]) for leaf in leaves]
    for scale in scales:
        if scale != first and any(anywhere(result.wants(scale)) for result in results):
            rewind()
            for result, leaf in zip(results, tree_leaves(coefficient(scale)), strict=True):
                result.take(_Entries(leaf, scale, order, scales[0]), scale)
    if any(anywhere(result.small) for result in results):
        warn(
            f"torch_utp.derivative: at order {order} the Taylor coefficients span more than the "
            f"range of {dtype}, so some entries may have underflowed. Use float64 or a lower order."
        )
    return tree_unflatten([result.value for result in results], structure)


def _is_in_range(coefficient: Tensor) -> bool:
    """A quick test for the usual case, in which no entry is zero, tiny or not finite."""
    if coefficient.is_meta or coefficient.numel() == 0 or type(coefficient) is not Tensor:
        return False
    with without_transforms():
        least, most = innermost(coefficient).detach().abs().aminmax()
        return torch.finfo(coefficient.dtype).tiny <= least.item() and most.item() < math.inf


class _Entries:
    """A derivative, and the entries in which its coefficient was too large or too small."""

    def __init__(self, coefficient: Tensor, scale: float, order: int, top: float) -> None:
        info, size = torch.finfo(coefficient.dtype), coefficient.detach().abs()
        self.first, factor = scale, math.factorial(order) / Fraction(scale) ** order
        self.value = _times(coefficient, factor)
        self.large = ~size.isfinite()
        self.small = size < (info.tiny if scale < top else 0)
        if factor < 1 / info.eps:  # then a coefficient of zero is a derivative below the range
            self.small = self.small & (size > 0)

    def wants(self, scale: float) -> Tensor:
        return self.small if scale > self.first else self.large

    def take(self, other: "_Entries", scale: float) -> None:
        better = self.wants(scale) & ~other.large
        if not anywhere(better):
            return
        # Keep a run that overflowed out of the graph if we can: its gradients are NaN.
        whole = not anywhere(~better & (other.large | other.small | (self.first < scale)))
        self.value = other.value if whole else torch.where(better, other.value, self.value)
        self.large, self.small = self.large & ~better, torch.where(better, other.small, self.small)


@lru_cache(maxsize=64)
def _scales(order: int, dtype: torch.dtype) -> tuple[float, list[float]]:
    """The scale to start with, and all scales. They are powers of two while those are dense."""
    reach, bits = math.log2(torch.finfo(dtype).max), math.lgamma(order + 1) / math.log(2)
    top, step = bits / order, reach / order
    if step >= 2:
        top, step = math.ceil(top), math.floor(step)
    count = min(math.ceil(top / step), 6) + 3
    exact = (math.frexp(2.0 ** (top - k * step)) for k in range(count))
    scales = [math.ldexp(math.ceil(256 * m) / 256, e) for m, e in exact]
    scales = [scale for scale in scales if scale >= torch.finfo(dtype).tiny]
    return (scales[0] if bits > reach / 2 else 1.0), scales


def _times(x: Tensor, factor: Fraction) -> Tensor:
    """`x * factor`, in several steps if the dtype cannot hold the factor."""
    limit = 2 ** (int(math.log2(torch.finfo(x.dtype).max)) - 2)
    while not 1 <= factor * limit <= limit**2:
        part = Fraction(limit) if factor > 1 else Fraction(1, limit)
        x, factor = x * float(part), factor / part
    return x * float(factor)
