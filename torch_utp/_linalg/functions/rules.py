"""The rule that closes a matrix function under differentiation.

F(A; E_1, ..., E_k) is the k-th Fréchet derivative of f at the series A, and f(A) itself for k = 0.
It is linear in each direction, and its derivative in A adds one more. For an f that is real on
the real axis, the transpose in any direction is the same map at Aᴴ and the other directions'
adjoints. So one operator, for every k, holds all its own derivatives.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.operator import Context, Derivatives, Fused
from .batched import Batched


class Frechet(Batched):
    """The arguments are A, then None or the directions ``(D, *batch, k, N, N)``, then constants."""

    setup_context = staticmethod(Fused.setup_context)

    @classmethod
    def _varied(
        cls, ctx: Context, saved: Sequence[Any], adjoint: bool, place: int | None, X: Tensor
    ) -> Tensor:
        """F with X in place of one direction, or with no place as one more."""
        A, E, *constants = Fused.arguments(ctx, saved)
        if E is None:
            return cls.call(A.mH if adjoint else A, X.unsqueeze(-3), *constants)
        if adjoint:
            A, E = A.mH, E.mH
        kept = [Y for index, Y in enumerate(E.unbind(-3)) if index != place]
        return cls.call(A, torch.stack([*kept, X], -3), *constants)

    @classmethod
    def tangent(
        cls, ctx: Context, saved: Sequence[Any], dA: Tensor | None, dE: Tensor | None, *_: None
    ) -> Tensor:
        moving: list[tuple[int | None, Tensor]] = [] if dA is None else [(None, dA)]
        if dE is not None:
            moving.extend(enumerate(dE.unbind(-3)))
        first, *rest = (cls._varied(ctx, saved, False, place, X) for place, X in moving)
        return sum(rest, first)

    @classmethod
    def pullback(cls, ctx: Context, saved: Sequence[Any], F_bar: Tensor) -> Derivatives:
        results: list[Tensor | None] = [None] * len(saved)
        if ctx.needs_input_grad[0]:
            results[0] = cls._varied(ctx, saved, True, None, F_bar)
        if ctx.needs_input_grad[1]:
            places = range(saved[1].shape[-3])
            results[1] = torch.stack([cls._varied(ctx, saved, True, i, F_bar) for i in places], -3)
        return results


def directions(E: Tensor | None) -> Sequence[Tensor]:
    return () if E is None else E.unbind(-3)
