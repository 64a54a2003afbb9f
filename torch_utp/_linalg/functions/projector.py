"""The spectral projector of the Hermitian part of a series.

In the eigenbasis of coefficient 0 the base of P is diag(m), with m_i = 1 inside the range and 0
outside. For each later term, A P = P A and P² = P give

    (w_i − w_j) P_ij = −Σ (A_a P_b − P_b A_a)_ij,    (1 − m_i − m_j) P_ij = Σ (P_a P_b)_ij,

with sums over earlier terms of P. The first is used where m_i ≠ m_j and the second elsewhere, so
only the gaps between the inside and the outside are divided by.
"""

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..matmul.kernels import mm
from . import multiseries
from .batched import doubled, from_basis, from_diagonal
from .rules import Frechet, directions


def project(X: Tensor, w: Tensor, m: Tensor) -> Tensor:
    """Onto the eigenvectors with m = 1, for a multiseries with base diag(w)."""
    P = multiseries.with_base(X.new_empty(X.shape), m)
    m = m.unsqueeze(-2)
    half_sign = (1 - m - m.mT) / 2
    H = (w.unsqueeze(-2) - w.unsqueeze(-1)).reciprocal_().masked_fill_(half_sign != 0, 0)
    for index, pairs in multiseries.splits(X):
        AP, PP = X[index] * m, torch.zeros_like(X[index])
        for a, b in pairs:
            AP.add_(mm(X[a], P[b]))
            if a <= b:
                PP.add_(mm(P[a], P[b]), alpha=1 if a == b else 2)
        doubled(AP, -1, out=P[index]).mul_(H)
        if pairs:
            P[index].addcmul_(doubled(PP), half_sign)
    return P


class Projector(Frechet):
    """Onto the eigenvectors from ``start`` up to ``stop``, with A[0] = V diag(w) Vᴴ."""

    schema = "projector(Tensor A, Tensor? E, Tensor w, Tensor V, int start, int stop) -> Tensor"
    deferrable = True

    @staticmethod
    def fill(
        F: Tensor, A: Tensor, E: Tensor | None, w: Tensor, V: Tensor, start: int, stop: int
    ) -> None:
        w, V, m = w[0], V[0], w.new_zeros(w.shape[-1])
        m[start:stop] = 1
        if E is None:
            from_diagonal(V, m, F[0])
            if len(A) == 1:
                return
        P = project(multiseries.in_basis(V, A, directions(E)), w, m)[-1]
        for d in range(1 if E is None else 0, len(A)):
            from_basis(V, P[d], F[d])


projector = register(Projector)
