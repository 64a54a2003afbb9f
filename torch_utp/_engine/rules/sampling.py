"""`grid_sample` at points that vary: a sum over nearby pixels, with polynomials as weights."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from ..table import rule_for
from ..value import base_point, varies
from .linear import _linear

_NEAREST, _CUBIC = 1, 2
_ZEROS, _REFLECTION = 0, 2
_sample_linearly = _linear(torch.ops.aten.grid_sampler.default)


def _padded(x: Tensor, size: int, padding: int, aligned: bool) -> Tensor:
    """The place inside the image that stands for x."""
    if padding == _ZEROS:
        return x
    low, span = (0, size - 1) if aligned else (-0.5, size)
    if padding == _REFLECTION and span > 0:
        x = (x - low).remainder(2 * span)
        x = torch.where(x > span, 2 * span - x, x) + low
    return torch.where(x <= 0, 0, torch.where(x >= size - 1, size - 1, x))


def _taps(
    x: Tensor, size: int, mode: int, padding: int, aligned: bool
) -> list[tuple[Tensor, Tensor]]:
    """Along one axis, the pixels that count and their weights."""
    x = (x + 1) / 2 * (size - 1) if aligned else ((x + 1) * size - 1) / 2
    if mode != _CUBIC:
        x = _padded(x, size, padding, aligned)
    start = x.floor()
    s = x - start
    taps = [(start, 1 - s), (start + 1, s)]
    if mode == _CUBIC:
        r = 1 - s
        inner = [(1.25 * z - 2.25) * z * z + 1 for z in (s, r)]
        weights = [-0.75 * s * r * r, *inner, -0.75 * r * s * s]
        taps = [(_padded(start + k, size, padding, aligned), w) for k, w in enumerate(weights, -1)]
    return [
        (i.clamp(0, size - 1).nan_to_num(0).long(), torch.where((i < 0) | (i >= size), 0, w))
        for i, w in taps
    ]


@rule_for("grid_sampler grid_sampler_2d grid_sampler_3d")
def _grid_sample(image: Any, grid: Any, mode: int, padding: int, aligned: bool) -> Tensor:
    options = mode, padding, aligned
    if not varies(grid):
        return _sample_linearly(image, grid, *options)
    if mode == _NEAREST:
        return torch.grid_sampler(image, grid.detach(), *options)
    # torch checks the arguments.
    shape = torch.grid_sampler(base_point(image).detach(), grid.detach(), *options).shape
    sizes, pixels = image.shape[2:], image.flatten(2)
    points = grid.flatten(1, -2).unsqueeze(1).unbind(-1)[::-1]
    axes = [_taps(x, size, *options) for x, size in zip(points, sizes, strict=True)]
    total: Any = 0
    for corner in itertools.product(*axes):
        index = sum(i * math.prod(sizes[k + 1 :]) for k, (i, _) in enumerate(corner))
        values = pixels.gather(2, index.expand(-1, shape[1], -1))  # type: ignore[union-attr]
        total = total + values * math.prod(w for _, w in corner)
    return total.reshape(shape)
