"""The reduced resolvent, the linear map inside every derivative of an eigenvector.

Let A V = V L with L block diagonal, and let [X] be the part of X inside the blocks of tied
eigenvalues. Z = resolve(R) solves

    Z L − A Z = R − V [Vᴴ R],    [Vᴴ Z] = 0.

In the eigenbasis this is the paper's division by gaps, V (H ∘ Vᴴ R). But that sum runs over the
other eigenvectors, whose coefficients grow like gap⁻ᵈ beside a near tie, and then cancel. Lifting
the equation itself keeps the blocks of columns apart, so an isolated pair stays accurate.

The map is self-adjoint. Along a curve of decompositions, its equations give

    dZ = resolve(dR + dA Z − Z dL − dV [Vᴴ R]) − V [dVᴴ Z].

Inside a tie dL is not diagonal even where L is, and every second derivative needs that part.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..matmul.rules import product
from . import kernels, ties


def _blocks(L: Tensor, rtol: float) -> Tensor:
    return ties.mask(L[:1].diagonal(0, -2, -1).real, rtol)


def inside_blocks(X: Tensor, L: Tensor, rtol: float) -> Tensor:
    """X with zeros outside the blocks of L."""
    return X.where(_blocks(L, rtol), 0)


class Resolve(Operator):
    """``diagonal`` says that every coefficient of L is diagonal in value. With ``check``, a tie
    draws a warning.
    """

    schema = (
        "resolve(Tensor A, Tensor L, Tensor V, Tensor R, float rtol, bool diagonal, bool check)"
        " -> Tensor"
    )
    deferrable = True
    compute = staticmethod(kernels.resolve)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.rtol, ctx.diagonal, _ = inputs
        save(ctx, *tensors, output)

    @staticmethod
    def again(ctx: Context, saved: Sequence[Tensor], R: Tensor) -> Tensor:
        """The same map of another R."""
        return resolve(saved[0], saved[1], saved[2], R, ctx.rtol, ctx.diagonal, False)

    @staticmethod
    def blocks(ctx: Context, saved: Sequence[Tensor]) -> Tensor:
        return _blocks(saved[1], ctx.rtol)

    @classmethod
    def tangent(cls, ctx: Context, saved: Sequence[Tensor], *tangents: Tensor | None) -> Tensor:
        (V, R, Z), (dA, dL, dV, dR), inside = saved[2:5], tangents[:4], cls.blocks(ctx, saved)
        terms = [] if dR is None else [dR]
        if dA is not None:
            terms.append(product(dA, Z))
        if dL is not None:
            terms.append(-product(Z, dL.where(inside, 0)))
        if dV is not None:
            terms.append(-product(dV, product(V.mH, R).where(inside, 0)))
        dZ = cls.again(ctx, saved, sum(terms[1:], terms[0]))
        return dZ if dV is None else dZ - product(V, product(dV.mH, Z).where(inside, 0))

    @classmethod
    def pullback(cls, ctx: Context, saved: Sequence[Tensor], Z_bar: Tensor) -> Derivatives:
        (V, R, Z), Y = saved[2:5], cls.again(ctx, saved, Z_bar)
        rest = Y, *[None] * (len(ctx.needs_input_grad) - 4)
        if not any(ctx.needs_input_grad[:3]):
            return None, None, None, *rest
        inside = cls.blocks(ctx, saved)

        def overlap(X1: Tensor, X2: Tensor) -> Tensor:
            return product(X1.mH, X2).where(inside, 0)

        V_bar = -product(Y, overlap(R, V)) - product(Z, overlap(Z_bar, V))
        return product(Y, Z.mH), -overlap(Z, Y), V_bar, *rest


resolve = register(Resolve)
