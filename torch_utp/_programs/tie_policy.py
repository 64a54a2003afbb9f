"""What counts as a tie or a near tie, and how the factorizations of the present run treat one.

Beside a tie, dividing by the gap amplifies rounding. Closing the gap may then be the lesser error.
"""

import functools
import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .._engine import levels
from .._engine.levels import anywhere, innermost
from .._linalg.eigh.ties import equalized
from .._linalg.svd.frame import ascending
from .._runtime import torch_private as private
from .._runtime.report import muted
from .arrays import Array, largest, library
from .batches import unwrapped

ROUNDINGS = 64  # that count as noise
Band = tuple[float, float, float]  # the least and the greatest relative gap, and a factor


class TieMet(BaseException):
    """Ends a run at its first tie. No `except Exception` of the program may hold it up."""


@functools.cache
def _horizon(order: int, dtype: torch.dtype) -> float:
    root = 2 if order == 1 else 3 if dtype == torch.float32 else 4
    return float(torch.finfo(dtype).eps ** (1 / root))


def shaking(dtype: torch.dtype) -> tuple[float, float]:
    """The relative change that measures the effect of rounding, and the share of it that is noise.

    It is so much wider than rounding, that the share of a jump is small too.
    """
    eps = float(torch.finfo(dtype).eps)
    return eps**0.4, ROUNDINGS / 2 * eps**0.6


def _size(w: Array, horizon: float) -> Array:
    """A matrix that is nearly zero may be beside a tie too. Only the program can tell."""
    size = largest(w, -1)
    return library(w).where(size <= horizon, 1, size)


def _has_gap_within(near: float, horizon: float, w: Tensor) -> bool:
    """Whether a gap is at most `near` times the `_size` of its matrix, in few calls."""
    ndim, count = w.ndim, w.numel()
    if ndim > 2 or count > 64:
        gaps = (w := w.detach()).diff()
        if not count or gaps.min().item() > near * max(w.abs().max().item(), 1):
            return False
        return bool((gaps <= near * _size(w, horizon)).any())
    for x in w.tolist() if ndim == 2 else [w.tolist()]:
        top = max(-x[0], x[-1])
        if min(map(operator.sub, x[1:], x)) <= near * (top if top > horizon else 1):
            return True
    return False


@dataclass
class Policy:
    """How the factorizations of a run treat ties, and what they have met."""

    order: int  # of the derivative that is wanted
    stop: bool = False  # whether to raise TieMet
    vouched: bool = False  # whether the program is known to be smooth, and needs no probes
    smooth: bool = False  # whether to use those of `smooth_factors`
    linear: bool = False  # whether the results of a smooth run need their derivatives
    reach: float = 0  # the widest relative gap to close
    side: Tensor | float = 0  # close a run of values at its mean, or with 1 towards its top
    band: Band = (0, 0, 1)  # of gaps to stretch instead
    tied: bool = False
    gaps: list[float] = field(default_factory=list)  # relative, of the near ties

    def horizon(self, dtype: torch.dtype) -> float:
        """The relative gap below which dividing by it may cost half the digits."""
        return _horizon(self.order, dtype)

    def near(self, w: Tensor, rtol: float | None, divides: bool = True) -> float:
        """The widest relative gap of a near tie among these values.

        If no derivative `divides` by a gap, as a first one of values alone, only rounding ties.
        """
        horizon = _horizon(self.order, dtype := w.dtype)
        if not divides:
            horizon = ROUNDINGS * torch.finfo(dtype).eps
        elif dtype == torch.float32:  # most large matrices have such gaps, and each weighs little
            horizon *= min(1, 4 / w.shape[-1])
        return max(horizon, rtol or 0)

    def size(self, w: Array, dtype: torch.dtype) -> Array:
        return _size(w, self.horizon(dtype))

    def relative_gaps(self, w: Tensor) -> Tensor:
        return w.diff(dim=-1) / self.size(w, w.dtype)

    def sees_tie(self, w: Tensor, rtol: float | None, divides: bool = True) -> bool:
        """Whether ascending values hold a tie or a near tie."""
        if w.shape[-1] < 2 or w.is_meta:
            return False
        near, horizon = self.near(w, rtol, divides), _horizon(self.order, w.dtype)
        if type(w) is not Tensor or private.count_dispatch_modes():  # it may be a trace
            return anywhere(self.relative_gaps(w.detach()) <= near)
        if not private.transforms_active():
            return _has_gap_within(near, horizon, w)
        with private.without_transforms():
            return _has_gap_within(near, horizon, unwrapped(w)[0])

    def notice(self, w: Tensor, tied: Tensor | None = None, rtol: float | None = None) -> None:
        """Record the ties and near ties of ascending values."""
        if w.shape[-1] < 2 or w.is_meta or (tied is None and not self.sees_tie(w, rtol)):
            return
        gaps = self.relative_gaps(w.detach())
        gaps = innermost(gaps if tied is None else gaps.masked_fill(tied, -1))
        with private.without_transforms():
            near = gaps[gaps <= self.near(w, rtol)].tolist()
        if near and self.stop:
            raise TieMet
        self.gaps += [gap for gap in near if gap >= 0]
        self.tied |= -1 in near

    def parted(self, w: Tensor, tied: Tensor) -> Tensor:
        """Ascending series, with the ends of each tie moved apart by a rounding.

        Between equal numbers, the conventions of `max` and `relu` would hide their kinks.
        """
        if self.order > 1:
            return w
        ends = torch.nn.functional.pad(tied.to(w.dtype), (1, 1)).diff(dim=-1)
        return torch.cat([w[:1] - torch.finfo(w.dtype).eps * w[:1].abs() * ends, w[1:]])

    def closing(self, w: Tensor) -> Tensor:
        """What to add to ascending values, so that those within reach are equal."""
        links = self.relative_gaps(w) <= self.reach
        shifts = equalized(w, links) - w
        spread = self.spread(w)
        return (
            shifts
            + self.side * equalized(shifts.abs(), links)
            + (spread - equalized(spread, links))
        )

    def spread(self, w: Tensor) -> Tensor:
        """Ascending values from 0, with the stretched gaps of the band and no others."""
        (low, high, factor), gaps = self.band, self.relative_gaps(w)
        steps = factor * w.diff(dim=-1) * ((low < gaps) & (gaps <= high))
        return torch.nn.functional.pad(steps.cumsum(-1), (1, 0))


FIRST_ORDER = Policy(1)  # only its thresholds are used


class _Current(threading.local):
    policy: Policy | None = None


current = _Current()


@contextmanager
def following(policy: Policy) -> Iterator[None]:
    outer = current.policy, muted.on
    current.policy, muted.on = policy, policy.smooth
    try:
        yield
    finally:
        current.policy, muted.on = outer


def is_smooth() -> bool:
    return current.policy is not None and current.policy.smooth


def is_enclosed() -> bool:
    """Whether a run that is under way takes care of the ties."""
    return levels.current.level is not levels.OUTSIDE or is_smooth()


def is_survey() -> bool:
    """Whether the run is only compared with others of its kind, so that any signs will do."""
    return current.policy is not None and current.policy.smooth and not current.policy.linear


def needs_no_probes() -> bool:
    return current.policy is not None and (current.policy.smooth or current.policy.vouched)


def is_altering() -> bool:
    return current.policy is not None and (current.policy.smooth or current.policy.reach > 0)


def notice(w: Tensor, rtol: float | None, vectors: bool = True) -> None:
    """Show the policy these ascending values. Say if the program gets no `vectors` with them."""
    if (policy := current.policy) is None:
        return
    # Values alone divide by a gap once less. So most large float32 batches have no near tie.
    spared = not vectors and policy.order == 2 and w.dtype == torch.float32
    if not spared or FIRST_ORDER.sees_tie(w, rtol):
        policy.notice(w, None, rtol)


def singular_spectrum(s: Tensor, A: Tensor) -> Tensor:
    """Ascending singular values, behind a zero where a tie with it opens a vector."""
    return s.flip(-1) if A.shape[-2] == A.shape[-1] and not A.is_complex() else ascending(s)
