"""The Cholesky factor, and the generalized eigenproblem that it reduces to eigh.

In dA = dL Lᴴ + L dLᴴ the matrix L⁻¹ dL is lower triangular with a real diagonal, so

    dL = L Φ(L⁻¹ dA L⁻ᴴ),

where Φ keeps the lower triangle and halves the diagonal. Coefficient d obeys the same equation at
L[0], with A[d] − L[1] L[d−1]ᴴ − ... − L[d−1] L[1]ᴴ for dA.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.asymmetry import checked_hermitian
from ..._runtime.batches import flat
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..._runtime.report import refuse
from ..._series.extremes import largest, spoil
from ..._series.symmetry import hermitian
from ..lu.factors import singular
from ..lu.rules import solve_lower, solve_upper
from ..matmul.rules import product
from .blocked import lift, phi


class Cholesky(Operator):
    schema = "cholesky(Tensor A, str function, str name) -> Tensor"

    @staticmethod
    def compute(A: Tensor, function: str, name: str) -> Tensor:
        result = A.new_empty(A.shape)
        if A.numel() == 0:
            return result
        S, L = flat(checked_hermitian(A, function, name)), flat(result)
        bad = ~largest(S, (0, 2, 3)).isfinite()
        L[0], info = torch.linalg.cholesky_ex(S[0])
        pivots, diagonal = L[0].diagonal(0, -2, -1).real.square(), S[0].diagonal(0, -2, -1).real
        message = (
            f"{name} is not positive definite to working precision at t = 0 in {{where}}. "
            "Add a multiple of the identity, or use float64 if it is only ill-conditioned."
        )
        # Without pivoting, a pivot that is pure noise can keep more than half of its digits.
        refuse(function, ((info != 0) | singular(S[0], pivots, diagonal, 0.25)) & ~bad, A, message)
        if len(A) > 1:
            lift(S, L)
        spoil(bad, L)
        return result

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        save(ctx, output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Tensor:
        (L,) = saved
        return product(L, phi(solve_lower(L, solve_lower(L, dA).mH)))

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], L_bar: Tensor) -> Derivatives:
        U = saved[0].mH
        Y = 0.5 * hermitian(product(U, L_bar.tril()), "L")
        return hermitian(solve_upper(U, solve_upper(U, Y).mH)), None, None


factor = register(Cholesky)
