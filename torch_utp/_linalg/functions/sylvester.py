"""The Sylvester equation behind the derivatives of square roots and polar factors.

For a Hermitian series S with S[0] = V diag(s) Vᴴ and s > 0, Z = sylvester(R) solves

    S Z + Z S = part(R),

where part takes the Hermitian part (sign 1) or the skew-Hermitian part (sign −1). Z is of the same
kind, so the left side is part(2 S Z), and in the basis V

    Z_d = part(R_d − 2 Σ_{k ≥ 1} S_k Z_{d−k}) / (s_i + s_j).

The map is self-adjoint, and differentiating the equation gives dZ = sylvester(dR − 2 dS Z).
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, save
from ..matmul.kernels import mm
from ..matmul.rules import product
from .batched import Batched, doubled, half_over_sums, sandwich


class Sylvester(Batched):
    schema = "sylvester(Tensor R, Tensor S, Tensor s, Tensor V, int sign) -> Tensor"
    deferrable = True

    @staticmethod
    def fill(out: Tensor, R: Tensor, S: Tensor, s: Tensor, V: Tensor, sign: int) -> None:
        V, H = V[0], half_over_sums(s[0])
        later = [sandwich(V.mH, S[d]) for d in range(1, len(S))]
        Z: list[Tensor] = []
        for d in range(len(R)):
            rest = sandwich(V.mH, R[d])
            for left, right in zip(later, reversed(Z), strict=False):
                rest.sub_(mm(left, right), alpha=2)
            Z.append(doubled(rest, sign).mul_(H))
            sandwich(V, Z[d], out[d])

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, S, s, V, ctx.sign = inputs
        save(ctx, output, S, s, V)

    @staticmethod
    def tangent(
        ctx: Context, saved: Sequence[Tensor], dR: Tensor | None, dS: Tensor | None, *_: None
    ) -> Tensor:
        Z, *equation = saved
        if dS is not None:
            term = -2 * product(dS, Z)
            dR = term if dR is None else dR + term
        assert dR is not None
        return sylvester(dR, *equation, ctx.sign)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], Z_bar: Tensor) -> Derivatives:
        Z, *equation = saved
        Y = sylvester(Z_bar, *equation, ctx.sign)
        S_bar = -2 * product(Y, Z.mH) if ctx.needs_input_grad[1] else None
        return Y, S_bar, None, None, None


sylvester = register(Sylvester)
