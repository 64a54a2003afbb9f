"""Arithmetic outside autograd that NumPy does for small tensors, since its calls are quicker.

Code that takes an `Array` uses only what the two libraries spell alike, and the functions here.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

Array = Any  # a tensor, or an array of NumPy
_SMALL = 2048  # entries. Larger products would start the threads of NumPy's BLAS.
_SHARED = torch.float32, torch.float64, torch.complex64, torch.complex128


def light(X: Tensor, matrix: Tensor) -> Array:
    """The numbers of X, in the library that suits the work on `matrix`."""
    is_small = matrix.is_cpu and matrix.numel() <= _SMALL and X.dtype in _SHARED
    return X.numpy(force=True) if is_small else X.detach()


def like(X: Tensor, model: Array) -> Array:
    """X in the library of `model`, on the same memory."""
    return X if isinstance(model, Tensor) else X.numpy(force=True)


def tensor(X: Array) -> Tensor:
    return X if isinstance(X, Tensor) else torch.from_numpy(X)


def leaf(X: Array) -> Tensor:
    """A new tensor on the same memory, which requires its gradient."""
    return (X.detach() if isinstance(X, Tensor) else torch.from_numpy(X)).requires_grad_()


def library(X: Array) -> Any:
    return torch if isinstance(X, Tensor) else np


def adjoint(X: Array) -> Array:
    return X.mH if isinstance(X, Tensor) else X.swapaxes(-2, -1).conj()


def product(X: Array, Y: Array) -> Array:
    is_batch = isinstance(X, Tensor) and X.ndim == 3
    return torch.bmm(X, Y) if is_batch else X @ Y  # the first is quicker to call


def largest(X: Array, axes: int | tuple[int, ...]) -> Array:
    """The largest magnitude along `axes`, which are kept."""
    if isinstance(X, Tensor):
        return X.abs().amax(axes, True)
    return np.maximum.reduce(abs(X), axes, keepdims=True)


def length(X: Array, axes: int | tuple[int, ...]) -> Array:
    """The 2-norm along `axes`, which are kept."""
    if isinstance(X, Tensor):
        return torch.linalg.vector_norm(X, 2, axes, True)
    return np.sqrt(np.add.reduce((X * X.conj()).real, axes, keepdims=True))


def add_diagonal(X: Array, diagonal: Array) -> Array:
    """NumPy does it in place."""
    if isinstance(X, Tensor):
        return X + diagonal.diag_embed()
    np.einsum("...ii->...i", X)[...] += diagonal
    return X


def flipped(X: Array) -> Array:
    """With the last axis reversed."""
    return X.flip(-1) if isinstance(X, Tensor) else X[..., ::-1].copy()


def steps(X: Array) -> Array:
    """The differences along the last axis."""
    return X[..., 1:] - X[..., :-1]
