"""Which eigenvalues, or singular values, of coefficient 0 are tied.

Solving a run of values as a tie turns their vectors, and its derivatives lack the terms between
them. Dividing by a gap that is only rounding noise gives noise. By default, a tie may cost no more
than rounding:

- A run is a tie if rounding explains its width, and it is far from the other values. The first
  is judged for each vector, so the small values of a graded matrix stay distinct. The second tells
  a tie from the dense end of a decaying spectrum, where dividing is right.
- With one coefficient there is no direction to solve a tie along, and a derivative can only leave
  its terms out. That is wrong for V f(w) Vᵀ. In a small tie, f(w) may well tell the members apart,
  and then dividing is right, as it is in torch. So those stay unequal, and are divided by unless
  the cotangents show a loss of the whole subspace.
- Dividing by a gap g leaves errors near (eps/g)² in the later coefficients of the values. So with
  three coefficients or more, a run with gaps up to `near_rtol` is solved as a tie on trial. It
  stays one only if its vectors then satisfy their equations.

Values are ascending, in shape ``(..., N)``. A link, in shape ``(..., N − 1)``, joins neighbours.
csrc/core/eigh/grouping.h holds the same rule for the kernels.
"""

import math
import numbers
from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.codes import DEFAULT_RTOL
from ..._runtime.thresholds import gap_rtol, thresholds


def tolerance(function: str, rtol: float | None) -> float:
    if rtol is None:
        return DEFAULT_RTOL
    if not isinstance(rtol, numbers.Real) or not 0 <= rtol < math.inf:
        raise ValueError(
            f"{function}: rtol must be a finite number that is not negative, got {rtol!r}. "
            "Leave it out for the default."
        )
    return float(rtol)


def norm(w: Tensor) -> Tensor:
    """The largest magnitude, with its axis kept."""
    return torch.maximum(w[..., :1].abs(), w[..., -1:].abs())


def within(w: Tensor, rtol: float) -> Tensor:
    """The links whose gap is at most ``rtol`` times the largest magnitude."""
    return w.diff(dim=-1) <= rtol * norm(w)


def known_apart(
    w: Tensor, rtol: float, arrange: Callable[[Tensor], Tensor] = Tensor.detach
) -> bool:
    """Whether no values are near, as far as a trace or a GPU lets that be seen at no cost."""
    values = private.visible(w)
    if values is None or not values.is_cpu:
        return False
    with private.without_transforms():
        return not within(arrange(values.detach()), max(rtol, thresholds(w.dtype).near_rtol)).any()


def labels(links: Tensor) -> Tensor:
    """Number the runs from 0."""
    return torch.nn.functional.pad((~links).cumsum(-1), (1, 0))


def mask(w: Tensor, rtol: float) -> Tensor:
    """True at (i, j) where two eigenvalues that `eigh` returned are tied, as for i = j."""
    runs = labels(within(w.detach(), max(rtol, 0)))[..., : w.shape[-1]]
    return runs.unsqueeze(-1) == runs.unsqueeze(-2)


def rounding(w: Tensor, V: Tensor) -> Tensor:
    """How far each value moves when the entries of the matrix are rounded."""
    size = w.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(w.dtype).tiny)
    weights = V.abs().square()
    rows = (weights * (w / size).square().unsqueeze(-2)).sum(-1, keepdim=True)
    return torch.finfo(w.dtype).eps * torch.maximum(size * (weights * rows).sum(-2).sqrt(), w.abs())


def _pairs(X: Tensor) -> Tensor:
    """For each link, the larger of its two ends."""
    return torch.maximum(X[..., 1:], X[..., :-1])


def _over_runs(X: Tensor, links: Tensor, reduction: str) -> Tensor:
    """For each value, a reduction of X over its run."""
    runs = labels(links)
    return X.scatter_reduce(-1, runs, X, reduction, include_self=False).gather(-1, runs)


def _span(w: Tensor, links: Tensor) -> Tensor:
    return _over_runs(w, links, "amax") - _over_runs(w, links, "amin")


def _isolated(w: Tensor, links: Tensor, ratio: float) -> Tensor:
    """The links of the runs that are ``ratio`` times their width away from the other values."""
    apart = w.diff(dim=-1).masked_fill(links, math.inf)
    nearest = -_pairs(-torch.nn.functional.pad(apart, (1, 1), value=math.inf))
    return links & (ratio * _span(w, links) <= _over_runs(nearest, links, "amin"))[..., 1:]


def noise(rounding: Tensor, error: Tensor) -> Tensor:
    """For each link, the gap that rounding explains.

    ``error`` is the solver's share: the distance of each value from its Rayleigh quotient.
    """
    return (thresholds(error.dtype).tie_roundings + 2 * math.sqrt(2)) * _pairs(
        rounding
    ) + 2 * _pairs(error)


def find(w: Tensor, rounding: Tensor, error: Tensor, D: int) -> Tensor:
    """The links of the ties, for a series of D coefficients."""
    gaps, limits = w.diff(dim=-1), thresholds(w.dtype)
    links = gaps <= noise(rounding, error)
    count = _over_runs(torch.ones_like(w), links, "sum")
    width = (limits.tie_roundings + 2 * count.sqrt()) * _over_runs(rounding, links, "amax")
    narrow = _span(w, links) <= width + 2 * _over_runs(error, links, "amax")
    isolation = limits.isolation if D == 1 else limits.series_isolation
    return _isolated(w, links, isolation) & narrow[..., 1:] | (gaps == 0)


def unresolved(w: Tensor, links: Tensor) -> Tensor:
    """The links of the runs whose members no function of moderate slope tells apart."""
    limits, count = thresholds(w.dtype), _over_runs(torch.ones_like(w), links, "sum")
    own = torch.finfo(w.dtype).eps * _over_runs(w, links, "amin").abs()
    width = limits.resolved_widths * (limits.tie_roundings + 2 * count.sqrt()) * own
    return links & (_span(w, links) <= width)[..., 1:]


def only_noise(Y: Tensor, pairs: Tensor) -> Tensor:
    """The matrices Y = Vᴴ V_bar whose skew-Hermitian part is rounding noise in the ``pairs``."""
    limits = torch.finfo(Y.dtype)
    Y = Y / Y.abs().amax((-2, -1), keepdim=True).clamp(min=limits.tiny)
    squares = Y.abs().square().mean(-2, keepdim=True)
    skew = (Y - Y.mH).abs() / (thresholds(Y.dtype).numerator_roundings * limits.eps)
    return (skew.square() - squares - squares.mT).where(pairs, 0).sum((-2, -1), keepdim=True) <= 0


def of_counts(w: Tensor, determined: Tensor) -> Tensor:
    """The links of the ties that a decomposition of one coefficient has found, equal or not."""
    return (_pairs(determined) == 0) & within(w, thresholds(w.dtype).near_rtol)


def equalized(w: Tensor, links: Tensor) -> Tensor:
    """The values, with their mean for the members of each run."""
    first = _over_runs(w, links, "amin")
    return first + _over_runs(w - first, links, "mean")


def on_trial(w: Tensor, tied: Tensor, near: Tensor, coupling: Tensor, noise: Tensor) -> Tensor:
    """The links ``tied``, and those of ``near`` whose vectors the direction would hardly turn.

    ``coupling`` is the entry of A[1] between the two vectors, relative to its largest entry.
    """
    links = tied | near & (coupling * w.diff(dim=-1) <= noise)
    return _isolated(w, links, thresholds(w.dtype).series_isolation) | tied


def lengths(X: Tensor, w: Tensor) -> Tensor:
    """The lengths of columns whose entries are no larger than the values w."""
    size = norm(w).clamp(min=torch.finfo(w.dtype).tiny)
    return size * torch.linalg.vector_norm(X / size.unsqueeze(-1), dim=-2)


def failures(
    A: Tensor, U: Tensor, w: Tensor, V: Tensor, allowed: Tensor, determined: Tensor
) -> Tensor:
    """The columns that fail A V = U diag(w): in coefficient 0, or in 1 if that is ``determined``.

    w is coefficient 0 of the values, and ``allowed`` is what `allowance` gave before the trial.
    """
    R0 = A[0] @ V[0] - U[0] * w.unsqueeze(-2)
    R1 = A[0] @ V[1] + A[1] @ V[0] - U[1] * w.unsqueeze(-2)
    # A trial accepts errors of the gap's size in the value, which lie along its vector.
    R1 -= U[0] * torch.linalg.vecdot(U[0], R1, dim=-2).unsqueeze(-2)
    size = A[1].abs().amax((-2, -1)).unsqueeze(-1) + norm(w) * V[1].abs().amax(-2)
    moved = R1.abs().amax(-2) > gap_rtol(w.dtype, A.shape[-2]) * size
    return (lengths(R0, w) > allowed) | moved & determined


def allowance(residual: Tensor, w: Tensor, rounding: Tensor) -> Tensor:
    """For each column, the residual that a trial may leave."""
    return lengths(residual, w) + thresholds(w.dtype).trial_roundings * rounding


def verdict(tied: Tensor, trial: Tensor, failed: Tensor) -> Tensor:
    """The links on trial, less those of the runs in which a column has failed."""
    return tied | trial & (_over_runs(failed.to(torch.int32), trial, "amax") == 0)[..., 1:]


def doubtful(w: Tensor, rounding: Tensor, rtol: float, error: Tensor | None = None) -> Tensor:
    """The links at which a derivative may be wrong: ties, and gaps that rounding could close."""
    if rtol >= 0:
        return within(w, rtol)
    return w.diff(dim=-1) <= noise(rounding, 0 * rounding if error is None else error)


def unlike(w: Tensor, w_bar: Tensor) -> Tensor:
    """The links whose ends differ in the cotangent ``(D, ..., N)``.

    Rounding may part them, and so may a smooth function of values that are not quite equal.
    """
    sizes = w_bar.abs()
    slope = (4 * w.diff(dim=-1) / _pairs(w.abs())).nan_to_num(0).clamp(max=0.5)
    floor = math.sqrt(torch.finfo(w.dtype).eps) * sizes.amax(-1, keepdim=True)
    return (w_bar.diff(dim=-1).abs() > floor + slope * _pairs(sizes)).any(0)


def mask_of_any(w: Tensor, V: Tensor) -> Tensor:
    """`mask` for a decomposition from anywhere: in any order, with ties that may not be equal."""
    if w.shape[-1] == 0:
        return mask(w, 0)
    ascending, order = w.detach().sort(dim=-1)
    moves = rounding(w.detach(), V.detach()).gather(-1, order)
    runs = labels(find(ascending, moves, moves, 1)).gather(-1, order.argsort(dim=-1))
    return runs.unsqueeze(-1) == runs.unsqueeze(-2)
