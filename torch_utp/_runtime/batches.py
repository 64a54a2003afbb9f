"""Views with exactly one batch axis, which is what the backends take."""

import torch
from torch import Tensor


def merged(X: Tensor, axes: int = 2) -> Tensor:
    """A polynomial with its batch axes merged; a view where the strides allow one."""
    if X.dim() == axes + 2:
        return X
    if X.dim() == axes + 1:
        return X.unsqueeze(1)
    if axes == 2 and X.stride(-2) == 1 < X.stride(-1):  # a copy that transposes is much slower
        return X.mT.flatten(1, -3).mT
    return X.flatten(1, -axes - 1)


def items(X: Tensor, axes: int = 0) -> Tensor:
    """A view of a per-item result with one batch axis."""
    return X if X.dim() == axes + 1 else X.view(-1, *X.shape[X.dim() - axes :])


def new_info(X: Tensor) -> Tensor:
    return X.new_empty(*X.shape[1:-2] or ((),), dtype=torch.int32)


def flat(X: Tensor, like: Tensor | None = None) -> Tensor:
    """X with exactly one batch axis. The batch is that of the matrix polynomial ``like``, or X."""
    return merged(X, 2 if like is None else X.dim() - like.dim() + 2)
