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


def inside_blocks(X: Tensor, L: Tensor, rtol: float) -> Tensor:
    """X with zeros outside the blocks of L."""
    return X.where(ties.mask(L[:1].diagonal(0, -2, -1).real, rtol), 0)


class Resolve(Operator):
    """``diagonal`` says that every coefficient of L is diagonal in value. With ``check``, a tie
    draws a warning.
    """

    schema = (
        "resolve(Tensor A, Tensor L, Tensor V, Tensor R, float rtol, bool diagonal, bool check)"
        " -> Tensor"
    )
    compute = staticmethod(kernels.resolve)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.rtol, ctx.diagonal, _ = inputs
        save(ctx, *tensors, output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], *tangents: Tensor | None) -> Tensor:
        (A, L, V, R, Z), (dA, dL, dV, dR) = saved, tangents[:4]
        terms = [] if dR is None else [dR]
        if dA is not None:
            terms.append(product(dA, Z))
        if dL is not None:
            terms.append(-product(Z, inside_blocks(dL, L, ctx.rtol)))
        if dV is not None:
            terms.append(-product(dV, inside_blocks(product(V.mH, R), L, ctx.rtol)))
        dZ = resolve(A, L, V, sum(terms[1:], terms[0]), ctx.rtol, ctx.diagonal, False)
        if dV is None:
            return dZ
        return dZ - product(V, inside_blocks(product(dV.mH, Z), L, ctx.rtol))

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], Z_bar: Tensor) -> Derivatives:
        A, L, V, R, Z = saved
        Y = resolve(A, L, V, Z_bar, ctx.rtol, ctx.diagonal, False)
        if not any(ctx.needs_input_grad[:3]):
            return None, None, None, Y, None, None, None

        def overlap(X1: Tensor, X2: Tensor) -> Tensor:
            return inside_blocks(product(X1.mH, X2), L, ctx.rtol)

        V_bar = -product(Y, overlap(R, V)) - product(Z, overlap(Z_bar, V))
        return product(Y, Z.mH), -overlap(Z, Y), V_bar, Y, None, None, None


resolve = register(Resolve)
