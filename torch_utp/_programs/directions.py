"""Runs many directions from one point as a batch, a chunk at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._runtime.torch_private import tree_leaves, tree_map
from .rewinding import random_rewinder
from .transform import is_nested

_MOST_DIRECTIONS = 256
_MOST_ENTRIES = 2**22  # in all the coefficients of the input of a chunk


def map_directions(
    run: Callable[[Any, Tensor | None], Any],
    directions: Callable[[int, int], Any],
    count: int,
    point: Any,
    order: int,
    chunk_size: int | None,
) -> Iterator[Any]:
    """Yield `run(direction, witness)` for each chunk, with the directions on the first axis.

    `directions(start, stop)` builds a chunk, so that they never all exist at once.
    """
    leaves = tree_leaves(point)
    if chunk_size is None:
        entries = (order + 1) * sum(leaf.numel() for leaf in leaves)
        chunk_size = max(1, min(_MOST_DIRECTIONS, _MOST_ENTRIES // max(entries, 1)))
    elif isinstance(chunk_size, bool) or not isinstance(chunk_size, int) or chunk_size < 1:
        raise ValueError(f"chunk_size must be a positive integer or None, not {chunk_size!r}.")
    if count == 0:
        raise ValueError("The batch of directions is empty.")
    device = leaves[0].device
    rewind = random_rewinder(device)
    for start in range(0, count, chunk_size):
        stop = min(start + chunk_size, count)
        chunk = directions(start, stop)
        if is_nested(leaves + tree_leaves(chunk)):
            results = []
            for i in range(stop - start):
                rewind()
                results.append(run(tree_map(lambda v, i=i: v[i], chunk), None))
            yield tree_map(lambda *parts: torch.stack(parts), *results)
        else:
            if start:
                rewind()
            witness = torch.empty(stop - start, dtype=torch.bool, device=device)
            yield torch.func.vmap(run, randomness="same")(chunk, witness)


def join(chunks: Iterator[Any]) -> Any:
    return tree_map(lambda *parts: torch.cat(parts), *chunks)
