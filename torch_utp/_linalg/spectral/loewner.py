"""First derivatives, which need only the quotients (f(a) − f(b)) / (a − b) and no expansion."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.levels import anywhere
from ..._runtime import torch_private as private
from ..eigh import ties
from .expansions import EPS, require_entrywise, uneven
from .rules import linearized


class Samples(NamedTuple):
    """f and its first two derivatives, in double precision. The second is a rough one."""

    points: Tensor
    values: Tensor
    slopes: Tensor
    bends: Tensor


def sample(
    function: str, f: Callable[[Tensor], Tensor], w: Tensor, h: Tensor
) -> tuple[Samples, Tensor]:
    """The samples, and where f does not look like a cubic within the distance h."""
    results, pull = linearized(lambda *points: [*map(f, points)], (w - h, w, w + h, w), range(4))
    left, y, right, _ = (Y.detach() for Y in results)
    weights = [torch.ones_like(y)] * 3 + [uneven(w).to(y.dtype)]
    slopes = pull(weights)
    if y.is_complex():
        slopes = [*map(torch.complex, slopes, pull([1j * X for X in weights]))]
    before, slope, after, scaled = slopes
    require_entrywise(function, slope * weights[3], scaled)
    # Integrate the parabola through the slopes over each half. A kink cannot satisfy both.
    change, steepness = after - before, before.abs().add_(after.abs())
    middle = torch.add(slope, before + after, alpha=0.25).mul_(2 / 3)
    errors = ((right - y) / h - middle).sub_(change, alpha=0.25).abs()
    errors += ((y - left) / h - middle).add_(change, alpha=0.25).abs()
    allowed = torch.add(steepness, steepness.sum(-1, keepdim=True), alpha=2.0**-20).mul_(2.0**-10)
    rough = ~(errors <= allowed)
    if anywhere(rough):  # the values may be too large to tell
        rough = rough & ~((change.abs() <= allowed) & (errors <= 16 * EPS * y.abs() / h))
    return Samples(w, y, slope, change / (2 * h)), rough


def quotients(samples: Samples, noise: Callable[[], Tensor], mirrored: bool = False) -> Tensor:
    """For each pair of points, or with an odd f for each point and the negative of another."""
    a, b = (Samples(*(X.unsqueeze(axis) for X in samples)) for axis in (-1, -2))
    norm = ties.norm(b.points)
    if mirrored:
        b = Samples(-b.points, -b.values, b.slopes, -b.bends)
    gaps = a.points - b.points
    same = gaps == 0
    result = torch.where(same, a.slopes, (a.values - b.values) / gaps)
    if not anywhere(near := (gaps.abs() < 2.0**-14 * norm.clamp(min=1)) ^ same):
        return result
    errors = noise().unsqueeze(-1)
    given = (*a, *b, errors + errors.mT, norm)
    if private.is_wrapped(result):
        return torch.where(near, _careful(*given), result)
    index = near.nonzero(as_tuple=True)
    return result.index_put_(index, _careful(*(X.expand_as(gaps)[index] for X in given)))


def _careful(*given: Tensor) -> Tensor:
    """The quotient, or the mean of the slopes where rounding explains their difference."""
    a, b, (noise, norm) = Samples(*given[:4]), Samples(*given[4:8]), given[8:]
    gaps, rises, mean = a.points - b.points, a.values - b.values, (a.slopes + b.slopes) / 2
    # An operator may cancel inside, unseen. Allow for that where f is all but straight.
    slope, blur = mean.abs(), 2.0**-33 / gaps.abs() + 2.0**-20 / norm
    straight = ((a.slopes - b.slopes).abs() <= 2.0**-16 * slope) & (
        (a.bends - b.bends).abs() <= blur * slope
    )
    noise = noise + 2.0**-40 * norm * slope * straight
    return torch.where((rises - mean * gaps).abs() <= noise, mean, rises / gaps)
