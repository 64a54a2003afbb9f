"""The inverse of an upper triangular matrix polynomial."""

from collections.abc import Sequence

from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Operator, save
from ..matmul.rules import product
from . import kernels


class UpperInverse(Operator):
    """X = triu(R)⁻¹, so dX = −X triu(dR) X.

    If ``rows`` is not 0, R is the factor of a matrix with that many rows, and its rank is judged as
    in `qr`: a deficient item raises with ``check``, and is NaN without.
    """

    schema = "upper_inverse(Tensor R, int rows, bool check) -> Tensor"
    deferrable = True
    compute = staticmethod(kernels.upper_inverse)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, int, bool], output: Tensor) -> None:
        save(ctx, output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dR: Tensor, *_: None) -> Tensor:
        (X,) = saved
        return -product(X, dR.triu(), X)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], X_bar: Tensor) -> tuple[Tensor, None, None]:
        (X,) = saved
        return -product(X.mH, X_bar, X.mH).triu(), None, None


upper_inverse = register(UpperInverse)
