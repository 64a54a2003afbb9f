"""The convolution of matrix coefficients."""

from torch import Tensor

from ..._runtime.codes import Flipped
from ..._series.arithmetic import flip
from ..._series.products import convolve


def matmul(A: Tensor, B: Tensor, C: Tensor, flipped: int) -> None:
    if flipped == Flipped.NONE:
        convolve(A, B, C)
    else:
        C.copy_(flip(convolve(flip(A), B) if flipped == Flipped.LEFT else convolve(A, flip(B))))
