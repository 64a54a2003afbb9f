"""The module of csrc/entrywise, what it may read, and its means over a batch of directions."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.backends import cpu
from .._runtime.dispatch import record
from .._runtime.memory import recycled
from .._series.terms import Equation

try:
    from .. import _entrywise as module
except ImportError:
    AVAILABLE = False
else:
    AVAILABLE = True

_REAL = torch.float32, torch.float64


Results = tuple[list[Tensor], list[Tensor]] | None  # as `Sharing.beneath` takes them


def are_plain(terms: Sequence[Tensor | None], alike: int | None = None) -> bool:
    """Whether the kernels may read them as arrays of one type.

    The first `alike` must have one shape, and so must the rest.
    """
    tensors = [x for x in terms if x is not None]
    if (dtype := tensors[0].dtype) not in _REAL:
        return False
    for k, x in enumerate(tensors):
        if k in (0, alike):
            shape = x.shape
        if not (type(x) is Tensor and x.dtype is dtype and x.is_cpu and x.shape == shape):
            return False
    return private.all_plain(tensors, beneath_transforms=True)


def apply(function: Any, *args: Any) -> Any:
    """A Function on plain tensors, beneath any transforms that are running."""
    if not private.transforms_active():
        return function.apply(*args)
    with private.without_transforms():
        return record(function, args)


def mean_of_product(axis: int, a: Tensor, b: Tensor) -> Results:
    """`(a * b).mean(axis)` without the product in memory."""
    if not (a.is_contiguous() and b.is_contiguous()):
        return None
    return [], [apply(_MeanOfProduct, a, b, axis)]


def collapse(
    equation: Equation, axis: int, x1: Tensor, x0: Tensor, x2: Tensor | None = None
) -> Results:
    """`terms.solve` with a pool, in one pass over term 1, which has the directions at `axis`."""
    if torch.is_grad_enabled() and private.any_requires_grad(x0, x1, x2):
        return None
    if not (
        x1.is_contiguous() or (not any(x1.stride()[:axis]) and x1[(0,) * axis].is_contiguous())
    ):
        return None
    y0 = equation.value(x0).contiguous()
    u = equation.slope and equation.slope(x0, y0).contiguous()
    x2 = x2 if x2 is None else x2.contiguous()
    y1, y2 = recycled(x1, *x1.shape), torch.empty_like(y0)
    _pool(axis, (x1, x1, y2, y0, u, x2, y1), equation)
    return [y1], [y0, y2]


def traces(axis: int, A: Tensor, X: Tensor) -> Results:
    """For M = A X, tr M and the mean of tr M² over the directions, which A has at `axis`."""
    if (torch.is_grad_enabled() and private.any_requires_grad(A, X)) or private.autocast_enabled():
        return None
    A = A.movedim(axis, -3)
    M = (A.flatten(-3, -2) @ X).contiguous()  # one product for all directions
    each, mean = A.new_empty(A.shape[:-2]), A.new_empty(A.shape[:-3])
    addresses = [x.data_ptr() for x in (M, each, mean)]
    count, n = A.shape[-3], A.shape[-1]
    module.traces(addresses, mean.numel(), count, n, A.dtype is torch.float64, cpu._threads())
    return [each.movedim(-1, axis)], [mean]


def _pool(axis: int, operands: Sequence[Any], equation: Equation | None = None) -> None:
    """The operands are those of `Pooling` in csrc/entrywise."""
    a, addresses = operands[0], [0 if x is None else x.data_ptr() for x in operands]
    shape = a.shape
    sizes = math.prod(shape[:axis]), shape[axis], math.prod(shape[axis + 1 :]) * a.element_size()
    options = not a.is_contiguous(), a.dtype is torch.float64, cpu._threads()
    numbers = (equation.kind, equation.a, equation.b, equation.c) if equation else (0, 0, 0, 0)
    module.pool(*numbers, addresses, *sizes, *options)


class _MeanOfProduct(private.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor, axis: int) -> Tensor:
        ctx.save_for_backward(a, b)
        ctx.axis, ctx.is_square = axis, a is b
        mean = a.new_empty(a.shape[:axis] + a.shape[axis + 1 :])
        _pool(axis, (a, b, mean))
        return mean

    @staticmethod
    def backward(ctx: Any, bar: Tensor) -> tuple[Tensor, Tensor | None, None]:
        a, b = ctx.saved_tensors
        weight = bar.unsqueeze(ctx.axis) / a.shape[ctx.axis]
        return (2 * weight * a, None, None) if ctx.is_square else (weight * b, weight * a, None)
