"""The Cholesky factor and its pullback as operators.

In dA = dL Lᴴ + L dLᴴ the matrix L⁻¹ dL is lower triangular with a real diagonal, so

    dL = L Φ(L⁻¹ dA L⁻ᴴ),

where Φ keeps the lower triangle and halves the diagonal. Coefficient d obeys the same equation at
L[0], with A[d] − L[1] L[d−1]ᴴ − ... − L[d−1] L[1]ᴴ for dA.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Fused, Operator, save
from ..._series.arithmetic import flip
from ..._series.symmetry import hermitian
from ..lu.rules import solve_lower, solve_upper
from ..matmul.rules import product
from . import kernels
from .blocked import phi


class Cholesky(Operator):
    schema = "cholesky(Tensor A, str function, str name) -> Tensor"
    deferrable = True
    compute = staticmethod(kernels.cholesky)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        save(ctx, output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Tensor:
        (L,) = saved
        return product(L, phi(solve_lower(L, solve_lower(L, dA).mH)))

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Derivatives:
        (L,), (L_bar,) = ctx.saved_tensors, grads
        return None if L_bar is None else _cholesky_backward(L, L_bar), None, None


class CholeskyBackward(Fused):
    """The pullback with the cotangent and the result in reverse order of coefficients."""

    schema = "cholesky_backward(Tensor L, Tensor L_bar) -> Tensor"
    deferrable = True

    @staticmethod
    def compute(L: Tensor, L_bar: Tensor) -> Tensor:
        A_bar = kernels.cholesky_backward(L, L_bar)
        return CholeskyBackward.reference(L, L_bar).contiguous() if A_bar is None else A_bar

    @classmethod
    def as_series(cls, *args: Any) -> tuple[int, ...]:
        return (1,)

    @staticmethod
    def reference(L: Tensor, L_bar: Tensor) -> Tensor:
        U = L.mH
        Y = 0.5 * hermitian(product(U, flip(L_bar).tril()), "L")
        return flip(hermitian(solve_upper(U, solve_upper(U, Y).mH)))


factor, _cholesky_backward = register(Cholesky), register(CholeskyBackward)
