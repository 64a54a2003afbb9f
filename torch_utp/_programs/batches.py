"""The batches of `vmap` as leading axes, outermost first."""

from torch import Tensor

from .._runtime import torch_private as private

Sizes = dict[int, int]  # of each batch, by the level of its `vmap`, ascending


def unwrapped(x: Tensor) -> tuple[Tensor, Sizes]:
    """The tensor inside all wrappers of `torch.func`, and its batches. No `grad` may be running."""
    if not private.is_wrapped(x):
        return x, {}
    X, sizes = unwrapped(private.unwrap(x))
    if (axis := private.batch_axis(x)) < 0:
        return X, sizes
    X = X.movedim(len(sizes) + axis, len(sizes)) if axis else X
    return X, {**sizes, private.transform_level(x): X.shape[len(sizes)]}


def spread(x: Tensor, sizes: Sizes) -> Tensor:
    """The same, repeated along those of `sizes` that it lacks. It must have no other."""
    X, present = unwrapped(x)
    for k, (level, size) in enumerate(sizes.items()):
        if level not in present:
            X = X.unsqueeze(k).expand(*X.shape[:k], size, *X.shape[k:])
    return X


def batch_levels(x: Tensor) -> list[int]:
    if not private.is_wrapped(x):
        return []
    outer = batch_levels(private.unwrap(x))
    return outer if private.batch_axis(x) < 0 else [*outer, private.transform_level(x)]


def differentiating_level(x: Tensor) -> int | None:
    """That of the innermost `grad` or `jvp` which has wrapped x, or 0 if that has ended."""
    while private.is_wrapped(x):
        if private.batch_axis(x) < 0:
            return max(private.transform_level(x), 0)
        x = private.unwrap(x)
    return None
