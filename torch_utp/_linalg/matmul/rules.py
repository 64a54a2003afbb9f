"""The convolution of matrix coefficients."""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime.codes import Flipped
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from . import kernels


class Matmul(Operator):
    """C = A B. With one factor flipped, that factor and C hold their coefficients in reverse.

    The transposes of each of the three forms are among the three, so no gradient copies a tensor
    to reverse it.
    """

    schema = "matmul(Tensor A, Tensor B, int flipped) -> Tensor"
    capturable = True
    compute = staticmethod(kernels.matmul)
    fake = staticmethod(kernels.matmul_result)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, Tensor, int], output: Tensor) -> None:
        A, B, ctx.flipped = inputs
        save(ctx, A, B)

    @staticmethod
    def tangent(
        ctx: Context, saved: Sequence[Tensor], dA: Tensor | None, dB: Tensor | None, _: None
    ) -> Tensor:
        A, B = saved
        if dA is None:
            assert dB is not None
            return _matmul(A, dB, ctx.flipped)
        left = _matmul(dA, B, ctx.flipped)
        return left if dB is None else left + _matmul(A, dB, ctx.flipped)

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Derivatives:
        (A, B), (grad,) = ctx.saved_tensors, grads
        if grad is None:
            return None, None, None
        for_A, for_B = _TRANSPOSES[ctx.flipped]
        return (
            _laid_out_like(A, grad, B.mH, for_A) if ctx.needs_input_grad[0] else None,
            _laid_out_like(B, A.mH, grad, for_B) if ctx.needs_input_grad[1] else None,
            None,
        )


def _laid_out_like(model: Tensor, A: Tensor, B: Tensor, flipped: int) -> Tensor:
    """A B. The gradient of a transpose is added to another, which is slow in unlike layouts."""
    step = model.stride(-2)
    if type(step) is int and step == 1 and model.shape[-1] != 1:
        return _matmul(B.mT, A.mT, _SWAPPED[flipped]).mT
    return _matmul(A, B, flipped)


_SWAPPED: dict[int, int] = {
    Flipped.NONE: Flipped.NONE,
    Flipped.LEFT: Flipped.RIGHT,
    Flipped.RIGHT: Flipped.LEFT,
}
_TRANSPOSES = {
    Flipped.NONE: (Flipped.LEFT, Flipped.RIGHT),
    Flipped.LEFT: (Flipped.NONE, Flipped.LEFT),
    Flipped.RIGHT: (Flipped.RIGHT, Flipped.NONE),
}
_matmul = register(Matmul)


def product(first: Tensor, *rest: Tensor) -> Tensor:
    """The product of matrix polynomials that share D, the batch shape, the dtype and the device."""
    for factor in rest:
        first = _matmul(first, factor, Flipped.NONE)
    return first
