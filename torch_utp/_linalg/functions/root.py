"""The square root and the inverse of the Hermitian part of a series.

Both take the eigendecomposition of coefficient 0 as a hint, and run their recurrence in its basis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, save
from ..._series.symmetry import hermitian
from ..matmul.rules import product
from . import kernels, multiseries
from .batched import Batched, doubled, from_basis, from_diagonal, half_over_sums, sandwich
from .deficient import on_the_range
from .rules import Frechet, directions
from .sylvester import sylvester


def _lift(out: Tensor, A: Tensor, V: Tensor, recurrence: Callable[[Tensor], Tensor]) -> None:
    """Fill the coefficients of ``out`` after the first."""
    if len(A) > 1:
        Y = recurrence(multiseries.in_basis(V, A))
        for d in range(1, len(A)):
            from_basis(V, Y[0, d], out[d])


class Root(Batched):
    """S² = A with A[0] = V diag(s²) Vᴴ, so S dS + dS S = dA."""

    schema = "root(Tensor A, Tensor s, Tensor V) -> Tensor"

    @staticmethod
    def fill(S: Tensor, A: Tensor, s: Tensor, V: Tensor) -> None:
        from_diagonal(V[0], s[0], S[0])
        _lift(S, A, V[0], lambda X: multiseries.root(X, s[0]))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        save(ctx, output, *inputs[1:])

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Tensor:
        return sylvester(dA, *saved, 1)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], S_bar: Tensor) -> tuple[Tensor, None, None]:
        return sylvester(S_bar, *saved, 1), None, None


class SemidefiniteRoot(Frechet):
    """`Root` at constant rank, for an A[0] = V diag(w) Vᴴ that may be singular."""

    schema = "semidefinite_root(Tensor A, Tensor? E, Tensor w, Tensor V) -> Tensor"
    deferrable = True

    @classmethod
    def compute(cls, A: Tensor, *args: Any) -> Tensor:
        return kernels.fractional(cls.blocked, (A, *args), 0.5)

    @staticmethod
    def fill(F: Tensor, A: Tensor, E: Tensor | None, w: Tensor, V: Tensor) -> None:
        w, V, moves = w[0], V[0], directions(E)
        if not moves:
            from_diagonal(V, w.sqrt(), F[0])
        if len(A) + len(moves) == 2:
            H = half_over_sums(w.sqrt()).nan_to_num_(math.nan, 0)
            term = doubled(sandwich(V.mH, moves[0][0] if moves else A[1])).mul_(H)
            (sandwich if moves else from_basis)(V, term, F[-1])
        elif len(A) + len(moves) > 2:
            X = multiseries.in_basis(V, A, moves)
            S = on_the_range(lambda X, w: multiseries.root(X, w.sqrt()), X, w, 0.5)[-1]
            for d in range(0 if moves else 1, len(A)):
                from_basis(V, S[d], F[d])


class Inverse(Batched):
    """X = A⁻¹ with A[0] = V diag(w) Vᴴ, so dX = −X dA X."""

    schema = "hermitian_inverse(Tensor A, Tensor w, Tensor V) -> Tensor"
    deferrable = True

    @staticmethod
    def fill(X: Tensor, A: Tensor, w: Tensor, V: Tensor) -> None:
        from_diagonal(V[0], w[0].reciprocal(), X[0])
        _lift(X, A, V[0], lambda B: multiseries.inverse(B, w[0]))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        save(ctx, output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Tensor:
        (X,) = saved
        return -hermitian(product(X, dA, X))

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], X_bar: Tensor) -> tuple[Tensor, None, None]:
        return Inverse.tangent(ctx, saved, X_bar), None, None


root = register(Root)
semidefinite_root = register(SemidefiniteRoot)
inverse = register(Inverse)
