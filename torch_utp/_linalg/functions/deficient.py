"""Rank-deficient input: which values of coefficient 0 are zero, and series of constant rank.

A value is zero only if rounding explains it. That is judged for each pair of vectors, so the small
values of a graded matrix stay. A hint holds exact zeros for the others. The operators raise those
to the least value that is left, run as for a full rank, and take out what that has added.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.codes import Signs
from ..._runtime.deferral import is_final
from ..._runtime.thresholds import rank_rtol
from ..._series.extremes import largest, power_of_two
from ..matmul.kernels import mm
from ..matmul.rules import product
from ..qr.kernels import qr
from ..qr.rank_check import checked, tolerance
from . import multiseries
from .projector import project

# How many times the level of the noise the other values must be, for a gap in the rank.
_GAP = 32


def most_noise(dtype: torch.dtype, rows: int) -> float:
    """The share of the largest value beyond which nothing passes for noise."""
    if dtype.itemsize == 2:  # products are summed in float32, and rounded once
        return torch.finfo(dtype).eps
    return 4 * rank_rtol(dtype, rows)


def noise(A0: Tensor, U: Tensor, w: Tensor, V: Tensor, dtype: torch.dtype, signed: bool) -> Tensor:
    """Which values of A0 = U diag(w) Vᴴ are zero, if the entries were rounded to ``dtype``.

    With ``signed``, A0 is meant to be semidefinite, and its negative values show the noise.
    """
    M, size = A0.shape[-2], power_of_two(largest(w, -1)).unsqueeze(-1)
    eps, tiny = torch.finfo(dtype).eps, torch.finfo(torch.promote_types(dtype, torch.float32)).tiny
    A0, w = A0 / size.unsqueeze(-1), w / size
    small = w.abs() <= most_noise(dtype, M) * largest(w, -1).unsqueeze(-1)
    rounding = (U.abs().square() * mm(A0.abs().square(), V.abs().square())).sum(-2).sqrt()
    # The solver's error counts too, between small values that are not of wholly different sizes.
    rivals = small.unsqueeze(-1) & (eps * w.abs().unsqueeze(-1) <= w.abs().unsqueeze(-2))
    error = (mm(U.mH, mm(A0, V)) - torch.diag_embed(w)) * rivals
    unit = eps * math.sqrt(M) * rounding + 2 * error.abs().square().sum(-2).sqrt() + tiny
    z = (w if signed else w.abs()) / unit
    sure = z.amin(-1, keepdim=True).neg().clamp(min=0)
    zero, count = z <= sure, small.sum(-1, keepdim=True)
    # Without signs to go by, several small values side by side are taken for larger noise.
    for level in [(3 * sure).clamp(min=1)] if signed else [count.sqrt(), count.clamp(max=4) ** 3]:
        below = small & (z <= level)
        top = largest(w * below, -1).unsqueeze(-1)
        # Without a gap this is the end of a decaying spectrum, and a digit is better than none.
        near = (z <= _GAP * level) | (top < w.abs()) & (w.abs() <= _GAP * top)
        zero |= below & ~(near & ~below).any(-1, keepdim=True)
    return small & zero | (w.abs() < tiny)


def full_rank(w: Tensor) -> bool:
    """Whether a hint is known to have no zero. A traced program must allow for one."""
    if is_final():
        return True  # for the other items have failed
    values = private.visible(w)
    return values is not None and bool(values.all())


def least(w: Tensor) -> Tensor:
    """The least value that is not zero, or 1, with its axis kept."""
    return w.masked_fill(w == 0, math.inf).amin(-1, keepdim=True).nan_to_num(math.nan, 1)


def raised(w: Tensor) -> Tensor:
    return torch.where(w == 0, least(w), w)


def frames(A: Tensor, Q: Tensor, s: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """Orthonormal series that start at Q and V, for A[0] = Q diag(s) Vᴴ with s descending.

    At constant rank, their columns with s > 0 span the ranges of A and of Aᴴ.
    """

    def orthonormalize(X: Tensor, start: Tensor) -> Tensor:
        X = X.div_(raised(s).unsqueeze(-2)).masked_fill_(s.unsqueeze(-2) == 0, 0)
        X[:1] = start
        return qr(X, Signs.POSITIVE, False)[0]

    left = orthonormalize(product(A, V.expand(len(A), *V.shape[1:])), Q)
    return left, orthonormalize(product(A.mH, left), V)


def require_constant_rank(function: str, A: Tensor, Q: Tensor, s: Tensor, V: Tensor) -> None:
    left, right = frames(A, Q, s, V)
    kept, zero = s.unsqueeze(-2) != 0, tolerance(function, "atol", 0.0, A)
    checked(function, A, left, right * kept, kept, zero, zero)


def on_the_range(f: Callable[[Tensor, Tensor], Tensor], X: Tensor, w: Tensor, p: float) -> Tensor:
    """The power p of a multiseries with base diag(w), and zero on what continues its null space.

    ``f(X, w)`` is that power for a positive w. X is overwritten.
    """
    (items,) = (w[:, 0] == 0).nonzero(as_tuple=True)
    if len(items) == 0:
        return f(X, w)
    Y, values = X[:, :, items], w[items]
    # Any c is right. This one keeps the terms of c N in proportion to the others.
    N, c = project(Y, values, (values == 0).to(w.dtype)), least(values)
    X[:, :, items] += multiseries.times(multiseries.with_base(-Y, c - values), N)
    w = raised(w)
    F = f(multiseries.with_base(X, w), w)
    F[:, :, items] -= c.unsqueeze(-1) ** p * N
    return F
