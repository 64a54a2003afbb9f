"""The logarithm and the fractional powers of a positive definite or semidefinite series.

All work is in the eigenbasis of coefficient 0, where the base is diagonal and known exactly.
Terms of first order are multiplied by divided differences of f, in forms that do not cancel.
For higher orders,

    log X = 2ᵏ log(I + Y),    I + Y = X^(1/2ᵏ),    Xᵖ = exp(p log X),

with k square roots and a Taylor polynomial for log(I + Y). No step divides by a gap.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.report import refuse
from ..._series.extremes import largest, ldexp, power_of_two
from ..._series.symmetry import hermitian
from . import kernels, multiseries
from .batched import from_basis, from_diagonal, into_basis
from .deficient import least, on_the_range
from .exponential import exponential
from .rules import Frechet, directions
from .steep import cancels, steep_power

# The number of roots and the degree. They suffice for every condition number below 1/eps.
_PLAN = {torch.float64: (10, 12), torch.float32: (9, 6)}


def _divided_differences(w: Tensor, p: float | None) -> Tensor:
    """(f(w_i) − f(w_j)) / (w_i − w_j), and f'(w_i) in a tie."""
    rows, columns = w.unsqueeze(-1), w.unsqueeze(-2)
    low = torch.minimum(rows, columns)
    # At this size both quotients below equal their limits, and are not yet 0/0.
    small = torch.finfo(w.dtype).eps ** 2
    step = (rows - columns).abs_().div_(low).clamp_(min=small)
    distance = step.log1p()
    slope = distance / step.mul_(low)
    if p is None:
        return slope
    f = w**p
    decay = distance.mul_(-abs(p)).clamp_(max=-small)
    return slope.mul_(decay.expm1().div_(decay)).mul_(p * f.unsqueeze(-1).maximum(f.unsqueeze(-2)))


def _with_zeros(slopes: Tensor, w: Tensor, p: float) -> Tensor:
    """Mend the divided differences at the zeros of w. Between two of them the rank is constant."""
    null, chords = w == 0, (w ** (p - 1)).masked_fill_(w == 0, 0)
    across = null.unsqueeze(-1) | null.unsqueeze(-2)
    return torch.where(across, chords.unsqueeze(-1) + chords.unsqueeze(-2), slopes)


def _logarithm(X: Tensor, w: Tensor) -> Tensor:
    roots, degree = _PLAN[w.dtype]
    logs = w.log()
    excess = float(largest(logs.nan_to_num(0, 0, 0), (0, 1))) / -math.log(torch.finfo(w.dtype).eps)
    roots += math.ceil(math.log2(max(excess, 1)))
    for _ in range(roots):
        w = w.sqrt()
        X = multiseries.root(X, w)
    multiseries.with_base(X, (logs / 2**roots).expm1())
    coefficients = [(-1) ** j * 2**roots / (j + 1) for j in range(degree)]
    return multiseries.with_base(multiseries.polynomial(X, coefficients), logs)


def _power(X: Tensor, w: Tensor, p: float) -> Tensor:
    if p < 1:
        return exponential(_logarithm(X, w).mul_(p))
    # The terms of a low power are large where w is small. Multiplying by the integer power shrinks
    # their rows with no cancellation, so take the triangle in which the row has the smaller w.
    whole = math.floor(p)
    F = multiseries.times(multiseries.power(X, whole), _power(X, w, p - whole))
    F = hermitian(F, "U")
    (items,) = cancels(w, p, multiseries.order(X)).nonzero(as_tuple=True)
    if len(items) > 0:
        X, w = X[:, :, items], w[items]
        Y = steep_power(X, w, p, lambda shift: multiseries.inverse(X, w + shift), is_normal=True)
        F[:, :, items] = multiseries.with_base(Y, w**p)
    return F


def _speedup(A: Tensor, moves: Sequence[Tensor], lowest: Tensor) -> Tensor:
    """The powers of two, ``(D, items, 1, 1)``, of a longer unit of t for series that barely move.

    No term of A gets larger than the ``lowest`` eigenvalue, and none of a direction than its first.
    """
    orders = torch.arange(len(A), device=A.device).view(-1, 1, 1, 1)
    sizes = torch.stack([largest(X) for X in (A, *moves)]).log2()[..., None, None]
    sizes[0, 0] = (lowest / A.shape[-1]).log2().view(-1, 1, 1)
    room = ((sizes[:, :1] - sizes) / orders).where(sizes.isfinite() & (orders > 0), math.inf)
    return orders * room.amin((0, 1)).nan_to_num(0, 0, 0).floor().clamp(min=0)


class LogOrPower(Frechet):
    """The power p, which is no integer, or the logarithm for None. A[0] = V diag(w) Vᴴ."""

    schema = "log_or_power(Tensor A, Tensor? E, Tensor w, Tensor V, float? p) -> Tensor"
    deferrable = True

    @classmethod
    def compute(cls, A: Tensor, *args: Any) -> Tensor:
        return kernels.fractional(cls.blocked, (A, *args), args[3])

    @classmethod
    def blocked(cls, A: Tensor, *args: Any) -> Tensor:
        E, w, _, p = args
        if E is None and p is not None and A.numel() > 0:
            refuse(
                "powm",
                (w[0, ..., 0 if p < 0 else -1] ** p).isinf(),
                A,
                "the power of A[0] overflows in {where}. Use float64, or divide A by a number c "
                "and keep the factor c**p apart.",
            )
        return super().blocked(A, *args)

    @staticmethod
    def fill(F: Tensor, A: Tensor, E: Tensor | None, w: Tensor, V: Tensor, p: float | None) -> None:
        w, V, D, moves = w[0], V[0], len(A), directions(E)
        if not moves:
            from_diagonal(V, w.log() if p is None else w**p, F[0])
            if D == 1:
                return
        # Divide by the eigenvalue at which f is largest, and each direction by its own size. The
        # factor that undoes this is applied in two halves: it may be out of range on its own.
        scale = (w[:, 0] if p is not None and p < 0 else w[:, -1])[:, None, None]
        singular = p is not None and p > 0 and not w.all()
        if singular:
            scale = scale.masked_fill(scale == 0, 1)
        w, half = w / scale[:, 0], scale ** (0 if p is None else p / 2)
        if D + len(moves) == 2:
            half = half / scale.sqrt()
            term = into_basis(V, moves[0][0] if moves else A[1]).mul_(half)
            slopes = _divided_differences(w, p)
            if singular and p is not None:
                slopes = _with_zeros(slopes, w, p)
            from_basis(V, term.mul_(slopes.mul_(half)), F[-1])
            return
        # Terms far smaller than the base would underflow, though the factor brings them back.
        shifts = _speedup(A, moves, least(w)[:, 0] * scale[:, 0, 0])
        if shifts.any():
            A, moves = ldexp(A, shifts), [ldexp(move, shifts) for move in moves]
        sizes = [power_of_two(largest(move, (0, 2, 3)))[:, None, None] for move in moves]
        for size in sizes:
            half = half * (size.sqrt() / scale.sqrt())
        units = [move / size for move, size in zip(moves, sizes, strict=True)]
        X = multiseries.with_base(multiseries.in_basis(V, A / scale, units), w)
        Y = (_logarithm(X, w) if p is None else on_the_range(partial(_power, p=p), X, w, p))[-1]
        half = ldexp(half, -shifts / 2)
        Y.mul_(half).mul_(half)
        for d in range(0 if moves else 1, D):
            from_basis(V, Y[d], F[d])


log_or_power = register(LogOrPower)
