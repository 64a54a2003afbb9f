"""The determinant and its logarithm.

The gradient of det A is the matrix of cofactors. Their column j does not depend on column j of A,
and is linear in each of the others. So their derivative along H is a sum of N matrices of
cofactors, each of A with one column taken from H. No rule divides, and all hold at any rank.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _series
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Operator, save
from . import kernels
from .rules import inverse


def _inner(X: Tensor, Y: Tensor) -> Tensor:
    """The series Σᵢⱼ Xᵢⱼ Yᵢⱼ. A matrix product would add all those terms in one chain."""
    return _series.multiply(X, Y).sum((-2, -1))


class _OfMatrix(Operator):
    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor], output: Tensor) -> None:
        save(ctx, *inputs)


class Det(_OfMatrix):
    schema = "det(Tensor A) -> Tensor"

    @staticmethod
    def compute(A: Tensor) -> Tensor:
        return kernels.determinant(A, False)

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
        return kernels.determinant(A, True)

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
    deferrable = True
    batch_axes = (1, 1)
    compute = staticmethod(kernels.slogdet)
    fake = staticmethod(kernels.slogdet_results)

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
