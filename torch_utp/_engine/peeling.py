"""Taking off the wrappers of `vmap`, so that one call serves all its items."""

from collections.abc import Iterable, Sequence

from torch import Tensor

from .._runtime.torch_private import transform_level, unwrap_batch, wrap_batch


def peeled(tensors: Sequence[Tensor], by_first: bool = False) -> tuple[list[Tensor], list[int]]:
    """The tensors with each `vmap` as an axis in front, and the levels for `wrapped`.

    A tensor is repeated along a batch that it lacks. This stops at any other transform, and with
    `by_first` at a batch that the first tensor lacks. Some tensor is then still wrapped.
    """
    wholes = list(tensors)
    levels: list[int] = []
    while (level := max(map(transform_level, wholes))) > 0:
        pairs = [unwrap_batch(x, level) for x in wholes]
        deciding = pairs[:1] if by_first else pairs
        if not (sizes := [x.shape[axis] for x, axis in deciding if axis is not None]):
            break
        for k, (x, axis) in enumerate(pairs):
            if axis is None:
                wholes[k] = x.expand(sizes[0], *x.shape)
            else:
                wholes[k] = x.movedim(axis, 0) if axis else x
        levels.insert(0, level)
    return wholes, levels


def wrapped(whole: Tensor, levels: Iterable[int]) -> Tensor:
    for level in levels:
        whole = wrap_batch(whole, 0, level)
    return whole
