"""Derivatives of the reduced QR decomposition of a square or tall matrix.

With W = dA R⁻¹, the matrix Qᴴ W = Qᴴ dQ + dR R⁻¹ is a skew-Hermitian plus an upper triangular one
with a real diagonal. Adding its adjoint cancels the first, so

    U = dR R⁻¹ = fold(Qᴴ W),    dR = U R,    dQ = W − Q U.

The pullback is the transpose of these three lines. Neither forms an M×M matrix.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Fused, Operator, save
from ..._series.arithmetic import flip
from ..._series.symmetry import fold, hermitian
from ..matmul.rules import product
from . import kernels
from .triangular import upper_inverse


class QR(Operator):
    schema = "qr(Tensor A, int signs, bool check) -> (Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 0)
    compute = staticmethod(kernels.qr)
    fake = staticmethod(kernels.qr_results)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        Q, R, info = output
        ctx.check = inputs[2]
        ctx.mark_non_differentiable(info)
        save(ctx, Q, R)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Derivatives:
        Q, R = saved
        W = product(dA, upper_inverse(R, Q.shape[-2], ctx.check))
        U = fold(product(Q.mH, W), "U")
        return W - product(Q, U), product(U, R), None

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Derivatives:
        (Q, R), (Q_bar, R_bar, _) = ctx.saved_tensors, grads
        if Q_bar is None and R_bar is None:
            return None, None, None
        Q_bar = Q.new_zeros(()).expand_as(Q) if Q_bar is None else Q_bar
        R_bar = R.new_zeros(()).expand_as(R) if R_bar is None else R_bar
        return qr_pullback(Q, R, Q_bar, R_bar, True, ctx.check), None, None


class QRPullback(Fused):
    """With ``flipped``, the cotangents and the result hold their coefficients in reverse."""

    schema = (
        "qr_pullback(Tensor Q, Tensor R, Tensor Q_bar, Tensor R_bar, bool flipped, bool check)"
        " -> Tensor"
    )
    deferrable = True
    compute = staticmethod(kernels.qr_pullback)

    @classmethod
    def as_series(cls, *args: Any) -> tuple[int, ...]:
        return (2, 3) if args[4] else ()

    @staticmethod
    def reference(
        Q: Tensor, R: Tensor, Q_bar: Tensor, R_bar: Tensor, flipped: bool, check: bool
    ) -> Tensor:
        if flipped:
            Q_bar, R_bar = flip(Q_bar), flip(R_bar)
        Y = hermitian(product(R_bar.triu(), R.triu().mH) - product(Q.mH, Q_bar), "U")
        A_bar = product(Q_bar + product(Q, Y), upper_inverse(R, Q.shape[-2], check).mH)
        return flip(A_bar) if flipped else A_bar


qr = register(QR)
qr_pullback = register(QRPullback)
