"""The singular value decomposition of coefficient 0, as a hint for `polar`.

Where the SVD has no kernel, LAPACK finds it. The eigenvectors of Aᴴ A would be quicker, but leave U
with up to fifty times the error.
"""

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.codes import Use
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._runtime.thresholds import rank_rtol
from ..._series.extremes import largest, power_of_two
from ..svd.factors import factors, factors_like
from .deficient import noise, require_constant_rank


def _through_lapack(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    size = largest(A)[:, None, None]
    bad, scale = ~size.isfinite(), power_of_two(size)
    Q, s, Vh = torch.linalg.svd((A / scale).masked_fill_(bad, 0), full_matrices=False)
    return Q.masked_fill(bad, torch.nan), s * scale[:, 0], Vh.mH.masked_fill(bad, torch.nan)


def _doubtful(s: Tensor, rows: int) -> Tensor:
    return s.amin(-1) <= rank_rtol(s.dtype, rows) * s[:, 0]


def _settle(A0: Tensor, Q: Tensor, s: Tensor, V: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The decomposition with exact zeros for the values that are noise."""
    s, order = s.masked_fill(noise(A0, Q, s, V, s.dtype, False), 0).sort(
        descending=True, stable=True
    )
    return Q.take_along_dim(order.unsqueeze(-2), -1), s, V.take_along_dim(order.unsqueeze(-2), -1)


class Singular(Decision):
    """Q, s and V, each with one coefficient, for a square or tall A of constant rank."""

    schema = "singular_triples(Tensor A, str function) -> (Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
        return factors_like(A)

    @staticmethod
    def compute(A: Tensor, function: str) -> tuple[Tensor, ...]:
        return tuple(factors(A, Use.FULL_RANK, lambda A: Singular.blocked(A, function)))

    @staticmethod
    def blocked(A: Tensor, function: str) -> tuple[Tensor, Tensor, Tensor]:
        if A.numel() == 0:
            return Singular.fake(A)
        A0, M = flat(A[:1])[0], A.shape[-2]
        Q, s, V = _through_lapack(A0)
        (redo,) = _doubtful(s, M).nonzero(as_tuple=True)
        if len(redo) > 0:
            Q[redo], s[redo], V[redo] = _settle(A0[redo], Q[redo], s[redo], V[redo])
        Q, s, V = (X.contiguous().view(1, *A.shape[1:-2], *X.shape[1:]) for X in (Q, s, V))
        if len(redo) > 0 and len(A) > 1:
            require_constant_rank(function, A, Q, s, V)
        return Q, s, V


singular_triples = register(Singular)
