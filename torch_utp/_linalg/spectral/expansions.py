"""Taylor expansions of f about each eigenvalue, and how far each of them holds.

f is a function of the matrix only through its first derivatives at the eigenvalues. So an expansion
serves for another eigenvalue exactly if it predicts those there, whatever f does in between.

A table ``(terms, channels, *batch, N)`` holds the coefficients of f(w + step ξ) in ξ. Its channels
are those in t, if f has parameters that move. Everything is in double precision.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.levels import Level, anywhere, opened
from ..._engine.value import Taylor, series
from ..._series.arithmetic import pad
from ..._series.extremes import power_of_two
from ..eigh import ties

EPS = 2.0**-52
Scalar = Callable[[Tensor, Sequence[Tensor]], Tensor]
# The table of so many terms, for points and steps.
Tabulator = Callable[[Tensor, Tensor, int], Tensor]


def terms_for(order: int) -> int:
    """Enough that cutting a cluster and truncating its series cost alike, a few digits."""
    return 16 + 4 * order


def _in_series(f: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    with opened(Level()):
        return series(f(*map(Taylor, arguments)), len(arguments[0]))


def tabulator(
    f: Scalar,
    parameters: Sequence[Tensor],
    moving: dict[int, Tensor],
) -> Tabulator:
    """For ``f(x, parameters)``. ``moving`` has the series that replace some of the parameters."""

    def channels(x: Tensor) -> Tensor:
        def along(*values: Tensor) -> Tensor:
            given = dict(zip(moving, values, strict=True))
            return f(x, [given.get(place, X) for place, X in enumerate(parameters)])

        return _in_series(along, *moving.values()) if moving else along().unsqueeze(0)

    def tabulate(points: Tensor, steps: Tensor, count: int) -> Tensor:
        table = _in_series(channels, pad(torch.stack([points, steps]), count - 2))
        if anywhere(lost := table.isnan() & (table[0] == 0)):
            # The root of a clipped value is 0/0 in Taylor arithmetic, and zero all around.
            near = EPS * points.abs() + 1e-100
            flat = (channels(points - near) == 0) & (channels(points + near) == 0)
            table = table.masked_fill(lost & flat, 0)
        return table

    return tabulate


def degrees(count: int, like: Tensor) -> Tensor:
    """0, 1, ... along the first axis."""
    values = torch.arange(count, dtype=torch.float64, device=like.device)
    return values.view(-1, *[1] * (like.dim() - 1))


def rescaled(table: Tensor, ratio: Tensor) -> Tensor:
    """The table for steps that are ``ratio`` times as long."""
    return table * ratio ** degrees(len(table), table)


def shifted(table: Tensor, distance: Tensor, count: int) -> Tensor:
    """The first ``count`` terms about a point that is ``distance`` steps away."""
    weights = [[float(math.comb(k + m, m)) for m in range(count)] for k in range(len(table))]
    factors = torch.tensor(weights, dtype=torch.float64, device=table.device)
    windows = pad(table, count - 1).unfold(0, count, 1).movedim(-1, 1)
    result = torch.zeros_like(windows[0])
    for window, factor in [*zip(windows, factors[(..., *[None] * (table.dim() - 1))], strict=True)][
        ::-1
    ]:
        result = torch.addcmul(window * factor, result, distance)
    return result


class Expansion(NamedTuple):
    """A step is about a quarter of the radius of convergence, or the scale of the spectrum."""

    points: Tensor
    steps: Tensor
    table: Tensor

    def along(self, axis: int) -> "Expansion":
        return Expansion(*(X.unsqueeze(axis) for X in self))


def expand(
    tabulate: Tabulator, points: Tensor, steps: Tensor, count: int, retries: int = 3
) -> Expansion:
    """The expansions, with steps no longer than those given. An overflow shortens them."""
    for left in reversed(range(retries + 1)):
        table = tabulate(points, steps, count)
        sizes = table.abs()
        tame = (sizes <= 2.0**300 * sizes[0].amax(0).clamp(min=1)).all(1).cumprod(0).sum(0)
        if not left or not anywhere(wild := (tame > 0) & (tame < count)):
            break
        steps = torch.where(wild, steps * (-300 / tame.double()).exp2(), steps)
    # The radius is where the last terms overtake the first half.
    logs, k, half = sizes.log2(), degrees(count, sizes), count // 2
    meetings = (logs[:half, None] - logs[-4:]) / (k[-4:] - k[:half, None])
    radii = meetings.nan_to_num(math.inf, math.inf).amax(0).amin((0, 1))
    ratio = (radii - 2).clamp(-100, 0).exp2()
    return Expansion(points, steps * ratio, rescaled(table, ratio))


class Comparison:
    """How well the expansions ``about`` predict those ``at`` other points, through ``order``."""

    def __init__(self, about: Expansion, at: Expansion, order: int) -> None:
        self.order, self.distance = order, (at.points - about.points) / about.steps
        wanted = rescaled(at.table[: order + 3], about.steps / at.steps)
        self.errors = (shifted(about.table, self.distance, order + 3) - wanted).abs()
        self.terms = torch.maximum(about.table[: order + 1].abs(), wanted[: order + 1].abs())
        sizes = torch.maximum(about.table.abs().amax(0), self.terms.amax(0))
        self.sizes = torch.maximum(sizes, 2.0**-16 * sizes.cummax(0).values)
        # Channel d uses up d of the orders.
        self.orders = degrees(order + 3, wanted) + degrees(len(sizes), sizes)

    def exceeds(self, share: Tensor | float, order: int) -> Tensor:
        """Whether a term through ``order`` is off by this share of the function's size."""
        return (~(self.errors <= share * self.sizes) & (self.orders <= order)).any(0).any(0)

    def holds(self, noise: Tensor | float = math.inf) -> Tensor:
        """Whether the prediction is as good as dividing by the distance would be.

        It is if its errors are within the rounding of that division, or may be the rounding of f.
        ``noise`` bounds that of its values, and so shows a jump that is small beside a step.
        """
        distance, count = self.distance.abs(), self.order + 1
        errors = self.errors[:count].where(self.orders[:count] <= self.order, 0)
        errors, terms = (rescaled(X, distance).sum(0) for X in (errors, self.terms))
        share = (16 * EPS / distance**self.order).clamp(max=2.0**-26)
        harmless = ((errors <= 16 * EPS * terms) & errors.isfinite()).all(0)
        jumps = self.errors[0, 0] > 2.0**-20 * terms[0] + 16 * noise
        return harmless | ~(jumps | self.exceeds(share, self.order + 2))

    def kinks(self) -> Tensor:
        """2 where the values differ, 1 where only a derivative does, and else 0."""
        return self.exceeds(2.0**-10, 0).int() + self.exceeds(2.0**-20, self.order)


def compared(tabulate: Tabulator, about: Expansion, points: Tensor, order: int) -> Comparison:
    at = Expansion(points, about.steps, tabulate(points, about.steps, order + 3))
    return Comparison(about, at, order)


def kinks_within(tabulate: Tabulator, about: Expansion, reach: Tensor, order: int) -> Tensor:
    """`Comparison.kinks` on either side, or 1 for a singularity within ``reach``."""
    found = (reach >= 4 * about.steps).int()
    for side in (-1, 1):
        points = about.points + side * torch.minimum(reach, about.steps)
        found = torch.maximum(found, compared(tabulate, about, points, order).kinks())
    return found


def uneven(like: Tensor) -> Tensor:
    """Powers of two that differ between neighbours. An entrywise slope scales by them exactly."""
    powers = torch.logspace(0, 12, 13, 2, dtype=torch.float64, device=like.device)
    return powers.repeat(like.numel() // 13 + 1)[: like.numel()].view(like.shape)


def require_entrywise(function: str, after: Tensor, before: Tensor) -> None:
    """Compare the slopes of f with the weights `uneven` applied after it, and before."""
    if anywhere(after != before) and anywhere(
        (after - before).abs() > 2.0**-20 * before.abs() + 1e-280
    ):
        raise ValueError(
            f"torch_utp.{function}: f must act on each value alone, but it mixes them, or is "
            "random. Compute a sum or a maximum from A outside f, and let f close over it."
        )


def unit_for(w: Tensor) -> Tensor:
    """The longest step: the norm, or 1 since f may hold constants of that size."""
    return power_of_two(ties.norm(w).clamp(min=1))
