"""Whether a program is smooth at a tie, and whether to close the gaps beside one.

If it is smooth, coefficient d along x + t (v + c u) is a polynomial of degree d in c, so one more
difference in c vanishes. With gaps closed at different places for different c, what is left of that
difference is the error of closing them. They stay open unless that is clearly worse.
"""

import functools
import itertools
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.levels import anywhere
from .._engine.value import is_inexact
from .._runtime import torch_private as private
from .tie_policy import Band, Policy, following, shaking

HIGHEST = 4  # beyond this order rounding would pass for roughness

Line = Callable[[Tensor], Tensor]
# Runs the program on `line(x)` for each x that varies, given the witness of a batch of lines.
Program = Callable[[Line, Tensor | None], Any]


class Directions:
    """Numbers without a pattern, the same in every run. The random state is left alone."""

    def __init__(self) -> None:
        self.generator = torch.Generator().manual_seed(0)

    def __call__(self, like: Tensor) -> Tensor:
        """Each real number has a magnitude from 0.5 to 1."""
        with private.without_transforms():
            shape = (*like.shape, 2) if like.is_complex() else like.shape
            x = torch.rand(shape, generator=self.generator, dtype=torch.float32, device="cpu")
            x = x.add_(x.round()).sub_(1)
            x = torch.view_as_complex(x) if like.is_complex() else x
            return x.to(like.device, like.dtype)


def pattern(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The first of the `Directions`. Do not write to it."""
    return (_kept_pattern if shape.numel() < 1000 else _pattern)(shape, dtype, device)


def _pattern(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return Directions()(torch.empty(shape, dtype=dtype, device=device))


_kept_pattern = functools.lru_cache(maxsize=64)(_pattern)


def line(count: int, c: Tensor, shakes: bool = False) -> Line:
    """Takes x to `count` coefficients of x + t (v + c u), with v and u new for each x."""
    draw = Directions()

    def coefficients(x: Tensor) -> Tensor:
        slope = torch.addcmul(draw(x), draw(x), 3 * c.to(x.device, x.dtype))
        start = x.detach()
        if shakes and x.numel():
            start = start + shaking(x.dtype)[0] * start.abs().amax().clamp(min=1) * draw(x)
        return torch.stack([start, slope, *[torch.zeros_like(x)] * (count - 2)])

    return coefficients


@dataclass
class Verdict:
    reach: float  # the widest gap to close
    bands: list[Band]  # of the closed gaps whose effect is to be `corrected`
    tied: bool  # whether there are ties even with none closed
    rough: list[Tensor | None]  # for each leaf of the result, the entries that are not smooth

    def is_rough(self) -> bool:
        return any(mask is not None and anywhere(mask) for mask in self.rough)


class _Samples:
    """The coefficients of one result along each line, of shape `(lines, D, *shape)`."""

    def __init__(self, Y: Tensor, order: int) -> None:
        self.Y, self.eps = Y[:, : order + 1], torch.finfo(Y.dtype).eps
        rest = self.Y
        for _ in range(order + 1):
            rest = rest.diff(dim=0) / 2
        self.errors = rest[0].abs()
        sizes = Y.abs().nan_to_num(0, 0).transpose(0, 1).flatten(1).amax(1)
        self.size, self.largest = sizes[order], sizes.amax()
        self.sizes = torch.maximum(sizes[: order + 1], self.size)

    def rough(self, shaken: "_Samples | None" = None) -> Tensor:
        """The entries that are not smooth. A `shaken` run may tell what rounding does to them."""
        allowed = self.eps ** (1 / 3) * self.sizes + 64 * self.eps * self.largest
        if shaken is not None:
            allowed = allowed + shaking(self.Y.dtype)[1] * shaken.Y[:, 1:].abs().amax()
        return (self.errors.movedim(0, -1) > allowed).any(-1)

    def change(self, other: "_Samples") -> Tensor:
        """The relative difference in the top coefficient."""
        gap = (other.Y[:, -1] - self.Y[:, -1]).abs().amax()
        return gap / (self.size + 64 * self.eps * self.largest + torch.finfo(gap.dtype).tiny)

    def against(
        self, opened: "_Samples", stretched: list["_Samples"], bands: list[Band], found: Policy
    ) -> tuple[bool, bool]:
        """Whether these closed gaps agree with open ones, and whether they are better."""
        ours, theirs, *others = (x.Y[1::2, -1] for x in (self, opened, *stretched))
        difference = (corrected(ours, others, bands) - theirs).abs().amax().nan_to_num(math.inf)
        error, floor = self.errors[-1].amax(), 64 * self.eps * self.largest
        better = error <= 4 * found.horizon(self.Y.dtype) * self.size + floor
        # A difference beyond what rounding does to open gaps is the fault of closing them.
        noise = 16 * self.eps / max(min(found.gaps), 1e-8 * self.eps) ** found.order
        better = better & ((difference <= noise * self.largest) | difference.isinf())
        agree = not anywhere(difference > math.sqrt(self.eps) * self.size / 8 + floor)
        if others:  # the correction leaves as much of the error as the stretching changes
            scatter = opened.errors[-1].amax().nan_to_num(math.inf)
            left = error * torch.stack([*map(self.change, stretched)]).amax()
            return agree, anywhere(better & (8 * scatter > left + floor))
        return agree, anywhere(better & (difference > 8 * error + floor))


def corrected(closed: Any, stretched: list[Any], bands: list[Band]) -> Any:
    """A result with closed gaps, plus their effect to first order.

    That is read from runs in which one band of gaps is stretched, so that dividing by them is safe.
    """

    def correct(y: Any, *others: Any) -> Any:
        if callable(y):
            return lambda bar: corrected(y(bar), [pull(bar) for pull in others], bands)
        total = y
        for other, (_, _, factor) in zip(others, bands, strict=True):
            total = total + (other - y) / factor
        return total

    return private.tree_map(correct, closed, *stretched)


def _bands(reach: float, gaps: list[float], order: int, eps: float) -> list[Band]:
    """Those that hold gaps wide enough to cost half the digits if they are only closed."""
    bands = []
    while order > 1 and reach > math.sqrt(eps) / 2:
        if any(reach / 4 < gap <= reach for gap in gaps):
            bands.append((reach / 4, reach, 3 * eps ** (1 / (order + 2)) / reach))
        reach /= 4
    return bands


def judge(
    program: Program, order: int, device: torch.device, rewind: Callable[[], None]
) -> Verdict:
    """The verdict on derivatives of `order`."""
    order = min(order, HIGHEST)
    kept: list[bool] = []

    def survey(policy: Policy, count: int = order + 1, shakes: bool = False) -> list[_Samples]:
        def run(k: Tensor) -> list[Tensor]:
            policy.side = 1 - k % 2
            c = 2 * k.to(torch.float64 if order > 1 else torch.float32) / (order + 1) - 1
            leaves = private.tree_leaves(program(line(count, c, shakes), k))
            kept[:] = [torch.is_tensor(y) and is_inexact(y.dtype) and y.numel() > 0 for y in leaves]
            return [k, *(y.detach() for y in itertools.compress(leaves, kept))]

        rewind()
        policy.smooth = True
        with following(policy):
            results = torch.func.vmap(run, randomness="same")(
                torch.arange(order + 2, device=device)
            )
        return [_Samples(Y, order) for Y in results[1:]]

    found = Policy(order)
    chosen = opened = survey(found)
    verdict, gaps = Verdict(0, [], found.tied, []), found.gaps
    while gaps and opened and not verdict.reach:
        reach = 1.5 * max(gaps)
        closed, bands, stretched = survey(Policy(order, reach=reach)), [], []
        for low, high, factor in _bands(reach, gaps, order, max(y.eps for y in opened)):
            # A steep function bears less stretching, and it may leave its domain.
            for band in ((low, high, factor / k) for k in (1, 4, 16) if factor >= k):
                with suppress(torch.linalg.LinAlgError):
                    wider = survey(Policy(order, reach=reach, band=band))
                    if not any(anywhere(~(x <= 1)) for x in map(_Samples.change, closed, wider)):
                        bands.append(band)
                        stretched.append(wider)
                        break
        pairs = [
            ours.against(theirs, others, bands, found)
            for ours, theirs, *others in zip(closed, opened, *stretched, strict=True)
        ]
        if any(better for _, better in pairs):
            chosen, verdict.reach, verdict.bands = closed, reach, bands
        elif all(agree for agree, _ in pairs):
            break
        gaps = [gap for gap in gaps if 64 * gap < reach]
    if verdict.reach or verdict.tied:
        rough = [y.rough() for y in chosen]
        if any(map(anywhere, rough)):
            # At a stationary point, only the next coefficient gives a scale.
            longer = [y.rough() for y in survey(Policy(order, reach=verdict.reach), order + 2)]
            if any(anywhere(x & ~y) for x, y in zip(rough, longer, strict=True)):
                # But at the tip of a cone it is huge, and a little way off it is not.
                with suppress(torch.linalg.LinAlgError):
                    cones = map(_Samples.rough, chosen, survey(Policy(order), shakes=True))
                    longer = list(map(torch.logical_or, longer, cones))
            rough = longer
        masks = iter(rough)
        verdict.rough = [next(masks) if keep else None for keep in kept]
    return verdict
