"""The polar decomposition A = U P of a square or tall series, given A[0] = Q diag(s) Vᴴ.

Work with A V = (U V)(Vᴴ P V), whose factors start at Q and diag(s). For coefficient d let

    C = A_d − Σ U_k P_{d−k},    G = Σ U_kᴴ U_{d−k}    (0 < k < d),    T = Qᴴ C,    X = Qᴴ U_d.

Then T = X diag(s) + P_d with P_d Hermitian, and X + Xᴴ = −G. So

    X_ij = (T − Tᴴ − diag(s) G)_ij / (s_i + s_j),    U_d = Q X + (C − Q T) diag(s)⁻¹.

In the same way, with T = Uᴴ dA, the skew-Hermitian W = Uᴴ dU solves P W + W P = T − Tᴴ, and

    dP = T − W P,    dU = U W + (dA − U T) P⁻¹.

The last terms vanish for a square A. Nothing forms Aᴴ A, or an M×M matrix.

At a constant deficient rank U is a partial isometry, with the projector N = I − Uᴴ U onto the null
space. The same rules hold with pseudoinverses, and their last terms do not vanish. They are solved
with the definite P + c N, after a weight of 1 + c/s_i on the rows of T N has made up for c.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel
from ..._runtime.dispatch import register
from ..._runtime.memory import new
from ..._runtime.operator import Context, Fused, save
from ..._runtime.passes import first_pass, second_pass
from ..._series.arithmetic import identity
from ..._series.symmetry import hermitian
from ..matmul.kernels import mm
from ..matmul.rules import product
from .batched import Batched, doubled, from_basis, from_diagonal
from .deficient import frames, full_rank, least, raised
from .root import inverse
from .sylvester import sylvester


def _lift(U_out: Tensor, P_out: Tensor, A: Tensor, Q: Tensor, s: Tensor, V: Tensor) -> None:
    """Fill the coefficients after the first, for a full rank."""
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


class _Equations:
    """The steps that the tangent and the pullback share."""

    def __init__(self, U: Tensor, P: Tensor, s: Tensor, V: Tensor) -> None:
        self.U, self.definite, self.shift = U, (P, s, V), None
        self.tall = U.shape[-2] > U.shape[-1]
        if full_rank(s):
            return
        deficient = (s == 0).any(-1)[..., None, None]
        N = (identity(U, U.shape[-1]) - product(U.mH, U)) * deficient
        self.shift = least(s).unsqueeze(-1) * N
        self.definite = (P + self.shift, raised(s), V)
        X = inverse(*self.definite)
        self.pinv = (X - product(X, N)) * (deficient | self.tall)

    def weighted(self, T: Tensor) -> Tensor:
        return T if self.shift is None else T + product(self.pinv, T, self.shift)

    def solve(self, T: Tensor) -> Tensor:
        return sylvester(T, *self.definite, -1)

    def with_rest(self, result: Tensor, X: Tensor, T: Tensor) -> Tensor:
        """Add the last term, (X − U T) P⁺."""
        if self.shift is None and not self.tall:
            return result
        pinv = inverse(*self.definite) if self.shift is None else self.pinv
        return result + product(X - product(self.U, T), pinv)


def _pullback(
    U: Tensor, P: Tensor, s: Tensor, V: Tensor, U_bar: Tensor | None, P_bar: Tensor | None
) -> Tensor:
    equations, terms = _Equations(U, P, s, V), []
    if U_bar is not None:
        terms.append(product(U.mH, U_bar))
    if P_bar is not None:
        P_bar = hermitian(P_bar)
        terms.append(product(P, P_bar))  # the skew part of −P_bar P
    half = equations.weighted(equations.solve(sum(terms[1:], terms[0])))
    A_bar = product(U, 2 * half if P_bar is None else P_bar.add(half, alpha=2))
    return A_bar if U_bar is None else equations.with_rest(A_bar, U_bar, terms[0])


class PolarPullback(Fused):
    """The pullback as one node, so that a traced program looks at the rank when it runs."""

    schema = (
        "polar_pullback(Tensor U, Tensor P, Tensor s, Tensor V, Tensor? U_bar, Tensor? P_bar)"
        " -> Tensor"
    )
    deferrable = True
    reference = staticmethod(_pullback)

    @staticmethod
    def compute(U: Tensor, *args: Any) -> Tensor:
        if (backend := compiled_for("polar", U)) is None:
            return _pullback(U, *args)
        A_bar = new(U, *U.shape)
        info = first_pass(backend, Kernel.POLAR_PULLBACK, (U, *args, A_bar))
        second_pass(info, _pullback, (U, *args), [A_bar])
        return A_bar


class PolarFactors(Batched):
    """A[0] is not read: the hints stand for it."""

    schema = "polar_factors(Tensor A, Tensor Q, Tensor s, Tensor V) -> (Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return new(A, *A.shape), new(A, *A.shape[:-2], A.shape[-1], A.shape[-1])

    @classmethod
    def compute(cls, A: Tensor, *args: Any) -> tuple[Tensor, Tensor]:
        if (backend := compiled_for("polar", A)) is None:
            return cls.blocked(A, *args)
        results = cls.fake(A)
        info = first_pass(backend, Kernel.POLAR, (A, *args, *results))
        second_pass(info, cls.blocked, (A, *args), results)
        return results

    @staticmethod
    def fill(U: Tensor, P: Tensor, A: Tensor, Q: Tensor, s: Tensor, V: Tensor) -> None:
        from_diagonal(V[0], s[0], P[0])
        if s.all():
            mm(Q[0], V[0].mH, U[0])
            _lift(U, P, A, Q[0], s[0], V[0])
            return
        null = s.unsqueeze(-2) == 0
        mm((Q * ~null)[0], V[0].mH, U[0])
        if len(A) > 1:
            # Complete A to full rank, with a multiple of an isometry between the null spaces.
            left, right = (X.where(null, 0) for X in frames(A, Q, s, V))
            c, isometry = least(s).unsqueeze(-1), product(left, right.mH)
            _lift(U, P, A + c * isometry, Q[0], raised(s[0]), V[0])
            U[1:] -= isometry[1:]
            P[1:] -= c * hermitian(product(right, right.mH)[1:])

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        save(ctx, *output, *inputs[2:])

    @staticmethod
    def tangent(
        ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None
    ) -> tuple[Tensor, Tensor]:
        U, P, s, V = saved
        equations, T = _Equations(U, P, s, V), product(U.mH, dA)
        W = 2 * equations.solve(equations.weighted(T))
        return equations.with_rest(product(U, W), dA, T), hermitian(T - product(W, P))

    @staticmethod
    def pullback(
        ctx: Context, saved: Sequence[Tensor], U_bar: Tensor | None, P_bar: Tensor | None
    ) -> tuple[Tensor, None, None, None]:
        U, P, s, V = saved
        return _polar_pullback(U, P, s, V, U_bar, P_bar), None, None, None


polar_factors = register(PolarFactors)
_polar_pullback = register(PolarPullback)
