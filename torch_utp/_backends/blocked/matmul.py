"""The convolution of matrix coefficients."""

import torch
from torch import Tensor

from ..._series import flip
from ..codes import Flipped
from ..memory import new


def convolve(A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
    if out is None:
        out = new(A, *A.shape[:-1], B.shape[-1])
    left, right = A.unbind(), B.unbind()
    for d, C in enumerate(out.unbind()):
        torch.bmm(left[0], right[d], out=C)
        for k in range(1, d + 1):
            C.baddbmm_(left[k], right[d - k])
    return out


def matmul(A: Tensor, B: Tensor, C: Tensor, flipped: int) -> None:
    if flipped == Flipped.NONE:
        convolve(A, B, C)
    else:
        C.copy_(flip(convolve(flip(A), B) if flipped == Flipped.LEFT else convolve(A, flip(B))))
