"""The decomposition of coefficient 0, of any rank, and how far rounding may have moved it."""

import math

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.codes import Use
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._series.arithmetic import pad
from ..._series.extremes import largest, power_of_two, spoil
from ..._series.symmetry import hermitian
from ..eigh import ties
from ..functions.singular import Singular
from ..matmul.kernels import mm
from ..matmul.rules import product
from ..svd.factors import factor, factors


def _away_from_zero(s: Tensor) -> Tensor:
    """No value and no sum of two may be exactly zero, as `polar_factors` divides by them."""
    info, (rest, last) = torch.finfo(s.dtype), s.split([s.shape[-1] - 1, 1], -1)
    least = info.eps**2 * s[..., :1] + info.tiny / info.eps
    rest = rest.maximum(least)
    last = torch.where(last.abs() < least, least, last.maximum((info.eps - 1) * rest[..., -1:]))
    return torch.cat([rest, last], -1)


class Triples(Decision):
    """U, the descending s and V of a square or tall A[0], and whether a tie lies across ``cut``.

    If ``oriented``, the last value has the sign that makes U Vᵀ a rotation, and counts negated.
    """

    schema = "triples(Tensor A, int cut, bool oriented) -> (Tensor, Tensor, Tensor, Tensor)"
    batch_axes = (1, 1, 1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, ...]:
        return *Singular.fake(A), A.new_empty((1, *A.shape[1:-2]), dtype=torch.bool)

    @staticmethod
    def compute(A: Tensor, cut: int, oriented: bool) -> tuple[Tensor, ...]:
        if not oriented:
            return Triples.blocked(A, cut, False)
        tied = A.new_zeros((1, *A.shape[1:-2]), dtype=torch.bool)
        return tuple(factors(A, Use.ROTATION, lambda A: Triples.blocked(A, cut, True), tied))

    @staticmethod
    def blocked(A: Tensor, cut: int, oriented: bool) -> tuple[Tensor, ...]:
        if A.numel() == 0:
            return tuple(X.zero_() for X in Triples.fake(A))
        A0, batch = flat(A[:1])[0], (1, *A.shape[1:-2])
        size = largest(A0)[:, None, None]
        bad, scale = ~size.isfinite(), power_of_two(size)
        U, s, V = factor((A0 / scale).masked_fill_(bad, 0))
        s, tied = s * scale[:, 0], bad.new_zeros(len(s))
        if oriented:
            sign = torch.linalg.det(mm(U, V.mT)).sign()
            U[..., -1].mul_(sign.unsqueeze(-1))
            s[:, -1].mul_(sign)
        spoil(bad, U.unsqueeze(0), s.unsqueeze(0))
        if cut > 0:
            gap = torch.sub(s[:, cut - 1], s[:, cut], alpha=-1 if oriented else 1)
            if (near := gap <= 18 * torch.finfo(s.dtype).eps * s[:, 0]).any():
                reach = uncertainty(s[near], U[near], V[near])[:, cut - 1 : cut + 1]
                tied[near] = gap[near] <= 1.5 * reach.sum(-1)
        if oriented:
            s = _away_from_zero(s)
        return tuple(X.contiguous().view(*batch, *X.shape[1:]) for X in (U, s, V, tied))


triples = register(Triples)


def uncertainty(w: Tensor, *bases: Tensor) -> Tensor:
    """How far each value may be from the one that was meant. Those of a graded matrix are sharp."""
    result = 6 * torch.finfo(w.dtype).eps * ties.norm(w)
    for V in bases:
        result = torch.minimum(result, 8 * math.sqrt(V.shape[-2]) * ties.rounding(w, V))
    return result


def extended(X: Tensor, D: int) -> Tensor:
    """X with zeros up to D coefficients."""
    return X if len(X) == D else pad(X, D - len(X))


def moves(A: Tensor) -> Tensor:
    """A less its value at t = 0."""
    return A - extended(A[:1].detach(), len(A))


def scale_of(s: Tensor) -> Tensor:
    """A power of two near the largest singular value, with its axis kept."""
    return power_of_two(s[..., :1].where(s[..., :1] > 0, 1))


def gram(E: Tensor, base: Tensor) -> tuple[Tensor, Tensor]:
    """B = base + E, and Bᴴ B less its value at E = 0."""
    B = base + E
    return B, hermitian(product(E.mH, B + base))
