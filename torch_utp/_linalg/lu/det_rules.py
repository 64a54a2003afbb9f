"""The determinant and its logarithm.

The gradient of det A is the matrix of cofactors. Their column j does not depend on column j of A,
and is linear in each of the others. So their derivative along H is a sum of N matrices of
cofactors, each of A with one column taken from H. No rule divides, and all hold at any rank.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _series
from ..._runtime.batches import flat
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Operator, save
from ..matmul.rules import product
from .blocked import invert
from .det_blocked import determinant, exponential, log_derivative
from .factors import factor, permutation_sign
from .rules import inverse


def _inner(X: Tensor, Y: Tensor) -> Tensor:
    """The series Σᵢⱼ Xᵢⱼ Yᵢⱼ."""
    *outer, M, N = X.shape
    return product(X.reshape(*outer, 1, M * N), Y.reshape(*outer, M * N, 1))[..., 0, 0]


class _OfMatrix(Operator):
    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor], output: Tensor) -> None:
        save(ctx, *inputs)


class Det(_OfMatrix):
    schema = "det(Tensor A) -> Tensor"

    @staticmethod
    def compute(A: Tensor) -> Tensor:
        if A.numel() == 0:
            return _series.constant(A.new_ones(A.shape[1:-2]), len(A))
        return determinant(A, False).view(A.shape[:-2])

    @staticmethod
    def fake(A: Tensor) -> Tensor:
        return A.new_empty(A.shape[:-2])

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor) -> Tensor:
        return _inner(_cofactors(*saved), dA)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], det_bar: Tensor) -> tuple[Tensor]:
        return (_series.multiply(det_bar[..., None, None], _cofactors(*saved).conj()),)


class Cofactors(_OfMatrix):
    schema = "cofactors(Tensor A) -> Tensor"

    @staticmethod
    def compute(A: Tensor) -> Tensor:
        return determinant(A, True).view(A.shape) if A.numel() else A.new_empty(A.shape)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor) -> Tensor:
        (A,) = saved
        replaced = torch.eye(A.shape[-1], dtype=torch.bool, device=A.device).unsqueeze(-2)
        terms = _cofactors(torch.where(replaced, dA.unsqueeze(-3), A.unsqueeze(-3)))
        return terms.masked_fill(replaced, 0).sum(-3)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], C_bar: Tensor) -> tuple[Tensor]:
        return (Cofactors.tangent(ctx, [saved[0].conj()], C_bar),)


class LogDet(Operator):
    """With z = tr(A⁻¹ dA), the logarithm changes by Re z, and the sign by i Im z times itself."""

    schema = "slogdet(Tensor A) -> (Tensor, Tensor)"
    batch_axes = (1, 1)

    @staticmethod
    def compute(A: Tensor) -> tuple[Tensor, Tensor]:
        (D, *batch), W = A.shape[:-2], flat(A)
        LU, exchanges = factor(A, "slogdet" if D > 1 else None)
        pivots = LU.diagonal(0, -2, -1)
        value = pivots.abs().log().sum(-1)
        sign = (pivots.sgn().prod(-1) * permutation_sign(exchanges)).where(value == value, value)
        sign, logarithm = _series.constant(sign, D), _series.constant(value, D)
        if D > 1:
            slopes = log_derivative(W, invert(W[:-1], LU, exchanges))
            logarithm[1:] = slopes.real[1:] / torch.arange(1, D, device=A.device).unsqueeze(-1)
            sign = sign[0] * exponential(slopes - slopes.real)
        return sign.view(D, *batch), logarithm.view(D, *batch)

    @staticmethod
    def fake(A: Tensor) -> tuple[Tensor, Tensor]:
        return A.new_empty(A.shape[:-2]), A.new_empty(A.shape[:-2], dtype=A.dtype.to_real())

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        save(ctx, *inputs, output[0])

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor) -> tuple[Tensor, Tensor]:
        A, sign = saved
        z = _inner(inverse(A, "slogdet").mT, dA)
        return _series.multiply(sign, z - z.real), z.real.contiguous()

    @staticmethod
    def pullback(
        ctx: Context, saved: Sequence[Tensor], sign_bar: Tensor | None, log_bar: Tensor | None
    ) -> tuple[Tensor]:
        A, sign = saved
        z_bar = torch.zeros_like(sign) if log_bar is None else log_bar
        if sign_bar is not None and A.is_complex():
            z_bar = z_bar + 1j * _series.multiply(sign.conj(), sign_bar).imag
        return (_series.multiply(z_bar[..., None, None], inverse(A, "slogdet").mH),)


_det, _cofactors, _slogdet = register(Det), register(Cofactors), register(LogDet)
