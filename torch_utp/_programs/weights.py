"""The directions of a weighted Laplacian."""

import torch
from torch import Tensor

from .._engine.levels import anywhere
from .._engine.value import Taylor


def directions_of(weight: Tensor, x: Tensor) -> list[tuple[int, Tensor]]:
    """Signs s, each with rows u like x, such that Σ s u uᵀ is the symmetric part of `weight`.

    Unlike eigenvectors, the rows have derivatives in `weight` wherever it lies.
    """
    n = x.numel()
    if not isinstance(weight, Tensor) or weight.dtype != x.dtype:
        raise TypeError(f"laplacian needs weight as a tensor with the dtype of x, {x.dtype}.")
    if weight.shape not in ((n, n), x.shape * 2):
        raise ValueError(
            f"laplacian needs a weight of shape {(n, n)} for the {n} entries of x, not "
            f"{tuple(weight.shape)}. Make a matrix of its diagonal with torch.diag."
        )
    W = weight.reshape(n, n)
    if W.dtype in (torch.float32, torch.float64) and not isinstance(W, Taylor):
        symmetric = (W + W.mT) / 2
        L, info = torch.linalg.cholesky_ex(symmetric)
        # Small pivots would spoil the derivatives in the weight.
        weak = ~(L.diagonal().square() > symmetric.diagonal() / 64)
        if not anywhere(weak | (info != 0)):
            return [(1, L.mT.reshape(n, *x.shape))]
    # Row i of W is w = s² z, and 4 (s e) (s z)ᵀ has the symmetric part of a difference of squares.
    size = W.detach().abs().amax(-1, keepdim=True)
    scale = size.masked_fill(size == 0, 1).log2().div(2).round().exp2()
    axes, rows = torch.eye(n, dtype=x.dtype, device=x.device) * scale, W / scale
    return [(sign, ((axes + sign * rows) / 2).reshape(n, *x.shape)) for sign in (1, -1)]
