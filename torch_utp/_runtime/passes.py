"""A compiled kernel takes the regular items, and marks the others for a second pass in torch."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .backends.compiled import Compiled
from .batches import merged, new_info
from .codes import Status
from .report import is_zero, only


class _Deferred(threading.local):
    found: list[Tensor] | None = None


_deferred = _Deferred()


@contextlib.contextmanager
def deferring(on: bool) -> Iterator[list[Tensor]]:
    """If ``on``, collect each ``info`` that `first_pass` would read, which synchronizes a GPU."""
    found: list[Tensor] = []
    before, _deferred.found = _deferred.found, found if on else None
    try:
        yield found
    finally:
        _deferred.found = before


def first_pass(
    backend: Compiled, kernel: int, operands: Sequence[Any], *options: Any, **named: Any
) -> Tensor | None:
    """Run a kernel. Returns its ``info``, unless there is nothing to do about that."""
    info = new_info(operands[0])
    backend.run(kernel, operands, info, *options, **named)
    if _deferred.found is not None:
        _deferred.found.append(info)
        return None
    return None if is_zero(info) else info


def second_pass(
    info: Tensor | None,
    compute: Callable[..., Any],
    arguments: Sequence[Any],
    results: Sequence[Tensor | None],
    bit: int = Status.HARD,
) -> None:
    """Overwrite the results of the items with that bit by ``compute(*arguments)`` on them alone.

    Tensors are polynomials with the batch shape of ``info``, or int32 with no axis before it.
    """
    if info is None or len(items := (info.view(-1) & bit).nonzero()[:, 0]) == 0:
        return

    def by_item(X: Tensor) -> Tensor:
        X = X.unsqueeze(0) if X.dtype == torch.int32 else X
        return merged(X, X.dim() - 1 - info.dim())

    with only(items, info.shape):
        found = compute(*(by_item(X)[:, items] if isinstance(X, Tensor) else X for X in arguments))
    for X, Y in zip(results, [found] if isinstance(found, Tensor) else found, strict=False):
        if X is not None:
            by_item(X)[:, items] = Y
