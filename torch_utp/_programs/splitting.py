"""The reverse sweep along x(t), from those along curves x(t) + c t u that split every tie.

Each carries one more coefficient, as `smooth_factors` needs. Coefficient d of a result is a
polynomial of degree d in c, which is interpolated at 0.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._runtime.torch_private import tree_leaves, tree_map
from .._series.arithmetic import pad
from .judging import Directions
from .last_order import doubted
from .rewinding import rewinder


def split(sweep: Callable[[Any], Any], f: Any, curve: Any) -> Any:
    """`sweep(curve)`, which runs `f` and returns its series and their pullback."""
    leaves = tree_leaves(curve)
    D, device = len(leaves[0]), leaves[0].device
    count = D + D % 2  # so that 0 is no node
    nodes = [math.cos(math.pi * (k + 0.5) / count) for k in range(count)]
    weights = [math.prod(b / (b - a) for b in nodes if b != a) for a in nodes]
    speeds = [
        X[d].detach().abs().amax() ** (1 / d) for X in leaves if X.numel() for d in range(1, D)
    ]
    speed = functools.reduce(torch.maximum, speeds, torch.zeros((), device=device))
    speed = speed.masked_fill(speed == 0, 1)

    def moved(c: float) -> Any:
        def move(X: Tensor) -> Tensor:
            X = pad(X, 1)
            return torch.cat([X[:1], X[1:2] + c * speed.to(X.dtype) * draw(X[0]), X[2:]])

        draw = Directions()
        rewind()
        return sweep(tree_map(move, curve))

    def interpolate(*parts: Any) -> Any:
        if callable(parts[0]):
            return lambda bar: tree_map(
                interpolate, *(pull(tree_map(lambda Y: pad(Y, 1), bar)) for pull in parts)
            )
        total = torch.stack([w * X[:D] for w, X in zip(weights, parts, strict=True)]).sum(0)
        return doubted(total.unsqueeze(0)).squeeze(0)

    with rewinder(f, device) as rewind:
        return tree_map(interpolate, *map(moved, nodes))
