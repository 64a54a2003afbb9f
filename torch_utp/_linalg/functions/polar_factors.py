"""The polar decomposition A = U P of a square or tall series, given A[0] = Q diag(s) Vᴴ.

Work with A V = (U V)(Vᴴ P V), whose factors start at Q and diag(s). For coefficient d let

    C = A_d − Σ U_k P_{d−k},    G = Σ U_kᴴ U_{d−k}    (0 < k < d),    T = Qᴴ C,    X = Qᴴ U_d.

Then T = X diag(s) + P_d with P_d Hermitian, and X + Xᴴ = −G. So

    X_ij = (T − Tᴴ − diag(s) G)_ij / (s_i + s_j),    U_d = Q X + (C − Q T) diag(s)⁻¹.

In the same way, with T = Uᴴ dA, the skew-Hermitian W = Uᴴ dU solves P W + W P = T − Tᴴ, and

    dP = T − W P,    dU = U W + (dA − U T) P⁻¹.

The last terms vanish for a square A. Nothing forms Aᴴ A, or an M×M matrix.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, save
from ..._series.symmetry import hermitian
from ..matmul.kernels import mm
from ..matmul.rules import product
from .batched import Batched, doubled, from_basis, from_diagonal
from .root import inverse
from .sylvester import sylvester


class PolarFactors(Batched):
    """A[0] is not read: the hints stand for it."""

    schema = "polar_factors(Tensor A, Tensor Q, Tensor s, Tensor V) -> (Tensor, Tensor)"
    batch_axes = (1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return A.new_empty(A.shape), A.new_empty((*A.shape[:-2], A.shape[-1], A.shape[-1]))

    @staticmethod
    def fill(U_out: Tensor, P_out: Tensor, A: Tensor, Q: Tensor, s: Tensor, V: Tensor) -> None:
        Q, s, V = Q[0], s[0], V[0]
        mm(Q, V.mH, U_out[0])
        from_diagonal(V, s, P_out[0])
        rows, columns = s.unsqueeze(-1), s.unsqueeze(-2)
        U: dict[int, Tensor] = {}
        P: dict[int, Tensor] = {}
        for d in range(1, len(A)):
            C, half_G = mm(A[d], V), torch.zeros_like(V)
            for k in range(1, d):
                C.sub_(mm(U[k], P[d - k]))
                if 2 * k <= d:
                    half_G.add_(mm(U[k].mH, U[d - k]), alpha=0.5 if 2 * k == d else 1)
            T = mm(Q.mH, C)
            X = doubled(T, -1).sub_(doubled(half_G).mul_(rows)).div_(rows + columns)
            U[d], P[d] = mm(Q, X), hermitian(T - X * columns)
            if A.shape[-2] > A.shape[-1]:
                U[d].add_(C.sub_(mm(Q, T)).div_(columns))
            mm(U[d], V.mH, U_out[d])
            from_basis(V, P[d], P_out[d])

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        save(ctx, *output, *inputs[2:])

    @staticmethod
    def tangent(
        ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None
    ) -> tuple[Tensor, Tensor]:
        U, P, s, V = saved
        T = product(U.mH, dA)
        W = 2 * sylvester(T, P, s, V, -1)
        dU = product(U, W)
        if U.shape[-2] > U.shape[-1]:
            dU = dU + product(dA - product(U, T), inverse(P, s, V))
        return dU, hermitian(T - product(W, P))

    @staticmethod
    def pullback(
        ctx: Context, saved: Sequence[Tensor], U_bar: Tensor | None, P_bar: Tensor | None
    ) -> tuple[Tensor, None, None, None]:
        U, P, s, V = saved
        terms = []
        if U_bar is not None:
            terms.append(product(U.mH, U_bar))
        if P_bar is not None:
            P_bar = hermitian(P_bar)
            terms.append(product(P, P_bar))  # the skew part of −P_bar P
        half = sylvester(sum(terms[1:], terms[0]), P, s, V, -1)
        A_bar = product(U, 2 * half if P_bar is None else P_bar.add(half, alpha=2))
        if U_bar is not None and U.shape[-2] > U.shape[-1]:
            A_bar = A_bar + product(U_bar - product(U, terms[0]), inverse(P, s, V))
        return A_bar, None, None, None


polar_factors = register(PolarFactors)
