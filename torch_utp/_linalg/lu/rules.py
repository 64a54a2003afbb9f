"""Solving A X = B, coefficient by coefficient, with the factors of A[0]:

    A[0] X[d] = B[d] − A[1] X[d−1] − ... − A[d] X[0].

From dA X + A dX = dB come dX = A⁻¹ (dB − dA X) and its transpose, B_bar = A⁻ᴴ X_bar and
A_bar = −B_bar Xᴴ.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.codes import Form
from ..._runtime.deferral import unheeded
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..matmul.rules import product
from . import kernels
from .blocked import substitute, triangle


def _right_side(X: Tensor, dA: Tensor | None, dB: Tensor | None) -> Tensor:
    if dA is not None:
        return -product(dA, X) if dB is None else dB - product(dA, X)
    assert dB is not None
    return dB


class System(Operator):
    """A system that is factored each time. ``form`` holds bits of `Form`."""

    schema = "system(Tensor A, Tensor B, int form) -> Tensor"
    deferrable = True
    compute = staticmethod(kernels.system)

    @staticmethod
    def fake(A: Tensor, B: Tensor, *_: object) -> Tensor:
        return B.new_empty(B.shape)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.form = inputs[2] & ~Form.JUDGED
        save(ctx, inputs[0], output)

    @staticmethod
    def tangent(
        ctx: Context, saved: Sequence[Tensor], dA: Tensor | None, dB: Tensor | None, _: None
    ) -> Tensor:
        (A, X), form = saved, ctx.form
        return system(A, _right_side(X, dA if dA is None else triangle(dA, form), dB), form)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], X_bar: Tensor) -> Derivatives:
        (A, X), form = saved, ctx.form
        with unheeded():
            B_bar = system(A.mH, X_bar, form ^ Form.TRIANGULAR if form & Form.TRIANGULAR else form)
        A_bar = triangle(product(-B_bar, X.mH), form) if ctx.needs_input_grad[0] else None
        return A_bar, B_bar, None


class Solve(Operator):
    """Given factors, they are those of A[0], or with ``transposed`` of A[0]ᴴ.

    Without them A is lower triangular, or with ``transposed`` upper, and so are its tangents.
    """

    schema = "solve(Tensor A, Tensor B, Tensor? LU, Tensor? pivots, bool transposed) -> Tensor"
    deferrable = True

    @staticmethod
    def compute(
        A: Tensor, B: Tensor, LU: Tensor | None, pivots: Tensor | None, transposed: bool
    ) -> Tensor:
        if LU is None or pivots is None:
            return kernels.system(A, B, Form.UPPER if transposed else Form.LOWER)
        factors = flat(LU)[0].mT, flat(pivots)[0, :, 0].contiguous()
        return substitute(A, B, lambda F: torch.linalg.lu_solve(*factors, F, adjoint=transposed))

    fake = staticmethod(System.fake)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        A, _, LU, pivots, ctx.transposed = inputs
        save(ctx, A, output, LU, pivots)

    @staticmethod
    def tangent(
        ctx: Context, saved: Sequence[Tensor], dA: Tensor | None, dB: Tensor | None, *_: None
    ) -> Tensor:
        A, X, LU, pivots = saved
        return solve(A, _right_side(X, dA, dB), LU, pivots, ctx.transposed)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], X_bar: Tensor) -> Derivatives:
        A, X, LU, pivots = saved
        with unheeded():
            B_bar = solve(A.mH, X_bar, LU, pivots, not ctx.transposed)
        return product(-B_bar, X.mH) if ctx.needs_input_grad[0] else None, B_bar, None, None, None


class Inverse(Operator):
    schema = "inverse(Tensor A, str function) -> Tensor"
    deferrable = True
    compute = staticmethod(kernels.inverse)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, str], output: Tensor) -> None:
        save(ctx, output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, _: None) -> Tensor:
        (X,) = saved
        return -product(X, dA, X)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], X_bar: Tensor) -> tuple[Tensor, None]:
        (X,) = saved
        return -product(X.mH, X_bar, X.mH), None


system = register(System)
solve = register(Solve)
inverse = register(Inverse)


def solve_lower(L: Tensor, B: Tensor) -> Tensor:
    return solve(L, B, None, None, False)


def solve_upper(U: Tensor, B: Tensor) -> Tensor:
    return solve(U, B, None, None, True)
