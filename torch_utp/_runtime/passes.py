"""A compiled kernel takes the regular items, and marks the others for a second pass in torch."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from . import deferral
from . import torch_private as private
from .backends.choice import compiled_for
from .backends.compiled import Compiled
from .batches import merged, new_info
from .codes import Status
from .report import is_zero, only

_P = ParamSpec("_P")
_R = TypeVar("_R")


def first_pass(
    backend: Compiled,
    kernel: int,
    operands: Sequence[Any],
    *options: Any,
    info: Tensor | None = None,
    **named: Any,
) -> Tensor | None:
    """Run a kernel. Returns its ``info``, unless there is nothing to do about that."""
    info = new_info(operands[0]) if info is None else info
    final = backend.final if deferral.is_final() else None
    (final or backend).run(kernel, operands, info, *options, **named)
    return None if deferral.put_off(info, by_kernel=final is not None) or is_zero(info) else info


def can_defer(A: Tensor) -> bool:
    """Whether the kernels of a GPU take these matrices. The blocked backend must read values."""
    if A.is_cpu or A.dim() < 3:
        return False
    backend = compiled_for("svd", A.mT if A.shape[-2] < A.shape[-1] else A)
    return backend is not None and backend.final is not None


def waiting_once(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """On a GPU, defer a function of several operators, and run it again if an item is marked."""

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        if torch.compiler.is_compiling():
            return function(*args, **kwargs)
        A = next((X for X in (*args, *kwargs.values()) if isinstance(X, Tensor)), None)
        if A is None or A.is_cpu or deferral.is_deferred():
            return function(*args, **kwargs)
        if private.visible(A) is not None and can_defer(A):
            with contextlib.suppress(torch.linalg.LinAlgError), deferral.deferring(False) as notes:
                results = function(*args, **kwargs)
                if not (notes.found and notes.marks_any()):
                    return results
        return function(*args, **kwargs)

    return call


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
