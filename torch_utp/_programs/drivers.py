"""Derivatives of a function at a point, from series along straight lines."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._engine.sharing import NotShared
from .._engine.value import is_inexact
from .._linalg.polynomials import taylor
from .._runtime import checks
from .._runtime.torch_private import tree_leaves, tree_map, tree_structure
from .directions import join, map_directions
from .interpolation import check_size, plan, unit
from .lines import along, is_clear_of_ties, line
from .rewinding import Rewinder, rewinder
from .scaling import in_range
from .transform import is_nested, pull_back, through_ties, uncompiled
from .weights import directions_of

Function = Callable[[Any], Any]
Directions = Callable[[int, int], Any]  # those from a start to a stop


@uncompiled
def derivative(
    f: Function, x: Any, v: Any = None, order: int = 1, *, chunk_size: int | None = None
) -> Any:
    """The derivative of order `order` of `f(x + t v)` in t, at t = 0.

    `x` is a tensor, or a tuple, list or dict of tensors, and `v` is like it. If `x` has a single
    entry, `v` defaults to 1. Extra leading axes of `v` are a batch of directions, and lead in the
    result too. At most `chunk_size` directions run at a time.
    """
    _check_order("derivative", order)
    if v is None:
        if not isinstance(x, Tensor) or x.numel() != 1:
            _check_point(x)
            raise TypeError("derivative needs a direction v, unless x has a single entry.")
        v = torch.ones_like(x)
    return _over_batch(partial(_derivative, f, x, order), x, v, order, chunk_size)


@uncompiled
def hvp(f: Function, x: Any, v: Any, *, chunk_size: int | None = None) -> Any:
    """The Hessian of the scalar function `f` at `x`, times `v`, which is as in `derivative`."""
    _check_point(x)
    run = partial(_over_batch, partial(_hessian_times, f, x), x, v, 1, chunk_size)
    return through_ties("hvp", run, f, (x,), 2, reverse=True)


@uncompiled
def hessian(f: Function, x: Tensor, *, chunk_size: int | None = None) -> Any:
    """The second derivatives of `f` at the real tensor `x`, of shape `(*out, *x.shape, *x.shape)`.

    A scalar function takes one forward and reverse sweep for each of the n entries of `x`. Any
    other takes n(n+1)/2 forward sweeps.
    """
    _check_real(x, "hessian")
    if is_nested([x]):
        return derivative_tensor(f, x, 2, chunk_size=chunk_size)
    shape: list[int] = []

    def scalar(point: Tensor) -> Any:
        y = f(point)
        shape[:] = getattr(y, "shape", ())
        return y

    def run() -> Any:
        row = partial(_hessian_times, scalar, x)
        return join(map_directions(row, _unit_vectors(x), x.numel(), x, 1, chunk_size))

    try:
        rows = through_ties("hessian", run, f, (x,), 2, reverse=True)
    except _NotScalar:
        return derivative_tensor(f, x, 2, chunk_size=chunk_size)
    return rows.reshape((*shape, *x.shape, *x.shape))


@uncompiled
def laplacian(
    f: Function, x: Tensor, *, weight: Tensor | None = None, chunk_size: int | None = None
) -> Any:
    """The sum of the second derivatives of `f` in each entry of the real tensor `x`.

    With a `weight` W of shape `(n, n)`, for the n entries of `x`, it is Σ Wᵢⱼ ∂ᵢ∂ⱼ f. The result is
    shaped as `f(x)`. For a batch of points, apply `torch.func.vmap`.
    """
    _check_real(x, "laplacian")
    groups = [(1, _unit_vectors(x))]
    if weight is not None:
        groups = [(sign, partial(_rows, U)) for sign, U in directions_of(weight, x)]
    with rewinder(f, x.device) as rewind:
        run = partial(_laplacian, f, x, groups, chunk_size, rewind)
        return through_ties("laplacian", run, f, (x,), 2, shown=rewind)


def _laplacian(
    f: Function,
    x: Tensor,
    groups: list[tuple[int, Directions]],
    chunk_size: int | None,
    rewind: Rewinder,
) -> Any:
    collapse = True

    def run(direction: Tensor, witness: Tensor | None) -> Any:
        return along(f, x, direction, 2, witness, rewind, collapse=collapse)

    def total() -> Any:
        result = None
        for sign, directions in groups:
            if result is not None:
                rewind.rewind_random()
            for chunk in map_directions(run, directions, x.numel(), x, 2, chunk_size):
                part = tree_map(lambda halves, sign=sign: 2 * sign * halves.sum(0), chunk)
                result = part if result is None else tree_map(torch.add, result, part)
        return result

    with suppress(NotShared):
        return total()
    rewind()
    collapse = False
    return total()


@uncompiled
def derivative_tensor(f: Function, x: Tensor, order: int, *, chunk_size: int | None = None) -> Any:
    """All partial derivatives of order `order` of `f` at the real tensor `x`.

    The shape is that of `f(x)`, followed by `order` times that of `x`. For n entries of `x` it
    takes binom(n + order − 1, order) directions, one for each distinct partial derivative.
    """
    _check_real(x, "derivative_tensor")
    _check_order("derivative_tensor", order)
    if order == 0:
        return derivative(f, x, torch.zeros_like(x), 0)
    if x.numel() == 1:
        along = derivative(f, x, None, order)
        return tree_map(lambda y: y.reshape(y.shape + x.shape * order), along)
    check_size(x.numel(), order)
    run = partial(_partials, f, x, order, chunk_size)
    return through_ties("derivative_tensor", run, f, (x,), order)


def _partials(f: Function, x: Tensor, order: int, chunk_size: int | None) -> Any:
    found = plan(x.numel(), order)
    indices, rows, columns, layout = (
        torch.as_tensor(array, device=x.device)
        for array in (found.indices, found.rows, found.columns, found.layout)
    )

    def directions(start: int, stop: int) -> Tensor:
        return _count_variables(indices[start:stop], x) / unit(order)

    def interpolate(values: Tensor) -> Tensor:
        values = values.movedim(0, -1)
        weights = torch.as_tensor(found.weights, dtype=values.dtype, device="cpu")
        terms = values[..., columns] * weights.to(values.device)  # MPS has no float64
        partials = torch.zeros_like(values).index_add(-1, rows, terms)
        return partials[..., layout].reshape(values.shape[:-1] + x.shape * order)

    run = partial(_derivative, f, x, order)
    chunks = map_directions(run, directions, len(indices), x, order, chunk_size)
    return tree_map(interpolate, join(chunks))


class _NotScalar(ValueError):
    pass


def _hessian_times(f: Function, x: Any, v: Any, witness: Tensor | None) -> Any:
    """Coefficient 1 of the gradient along x + t v."""
    if is_clear_of_ties() and not is_nested(tree_leaves(v)):
        # That is the gradient of coefficient 1, in a point that the directions share.
        def slope(point: Any) -> Tensor:
            return _scalar(along(f, point, v, 1, witness, records=True))

        y1, back = torch.func.vjp(slope, x)  # type: ignore[misc]
        return back(torch.ones(y1.shape, dtype=y1.dtype, device=y1.device))[0]
    y, pull = pull_back(f, (line(x, v, 1),), witness)
    (gradient,) = pull(taylor(torch.ones_like(_scalar(tree_map(lambda Y: Y[0], y))), order=1))
    return tree_map(lambda series: series[1], gradient)


def _scalar(y: Any) -> Tensor:
    if not isinstance(y, Tensor) or y.numel() != 1 or y.is_complex():
        raise _NotScalar("hvp needs a function that returns one real number. Use pullback.")
    return y


def _derivative(f: Function, x: Any, order: int, v: Any, witness: Tensor | None) -> Any:
    if order < 2:
        return tree_map(
            lambda y: y.clone(memory_format=torch.contiguous_format), along(f, x, v, order, witness)
        )

    def coefficient(scale: float) -> Any:
        scaled = v if scale == 1 else tree_map(lambda leaf: leaf * scale, v)
        return along(f, x, scaled, order, witness, rewind)

    narrowest = min(tree_leaves(x), key=lambda leaf: torch.finfo(leaf.dtype).max)
    with rewinder(f, narrowest.device) as rewind:
        return in_range(coefficient, order, narrowest.dtype, rewind)


def _count_variables(indices: Tensor, x: Tensor) -> Tensor:
    """For each row of `indices`, the direction that counts how often it names each entry."""
    counts = torch.zeros(len(indices), x.numel(), dtype=x.dtype, device=x.device)
    ones = torch.ones_like(indices, dtype=x.dtype)
    return counts.scatter_add(1, indices, ones).reshape(len(indices), *x.shape)


def _rows(U: Tensor, start: int, stop: int) -> Tensor:
    return U[start:stop]


def _unit_vectors(x: Tensor) -> Directions:
    def rows(start: int, stop: int) -> Tensor:
        units = torch.zeros(stop - start, x.numel(), dtype=x.dtype, device=x.device)
        units.diagonal(start).fill_(1)
        return units.view(-1, *x.shape)

    return rows


def _over_batch(run: Any, x: Any, v: Any, order: int, chunk_size: int | None) -> Any:
    batch = _batch_shape(x, v)
    if not batch:
        return run(v, None)
    flat = tree_map(lambda x0, x1: x1.reshape(batch.numel(), *x0.shape), x, v)

    def directions(start: int, stop: int) -> Any:
        return tree_map(lambda leaf: leaf[start:stop], flat)

    result = join(map_directions(run, directions, batch.numel(), x, order, chunk_size))
    return tree_map(lambda leaf: leaf.unflatten(0, batch), result)


def _batch_shape(x: Any, v: Any) -> torch.Size:
    _check_point(x)
    if tree_structure(x) != tree_structure(v):
        raise TypeError("The direction v must have the same tuples, lists and dicts as x.")
    batches = set()
    for x0, x1 in zip(tree_leaves(x), tree_leaves(v), strict=True):
        if not isinstance(x1, Tensor) or x1.dtype != x0.dtype:
            raise TypeError(f"The direction v must be a tensor with the dtype of x, {x0.dtype}.")
        extra = max(x1.ndim - x0.ndim, 0)
        batches.add(x1.shape[:extra])
        if x1.shape[extra:] != x0.shape or len(batches) > 1:
            raise ValueError(
                f"The direction v has shape {tuple(x1.shape)}, but needs the shape of x, "
                f"{tuple(x0.shape)}, after the axes of its batch, if any."
            )
    return batches.pop()


def _check_point(x: Any) -> None:
    leaves = tree_leaves(x)
    if not leaves or not all(isinstance(p, Tensor) and is_inexact(p.dtype) for p in leaves):
        raise TypeError("x must consist of real or complex tensors, such as torch.tensor(1.0).")


def _check_real(x: Any, name: str) -> None:
    if not (isinstance(x, Tensor) and x.is_floating_point()):
        raise TypeError(
            f"{name} needs x as one real floating-point tensor. Join several with torch.cat, and "
            "split a complex one with torch.view_as_real."
        )
    if x.numel() == 0:
        raise ValueError(f"{name} needs an x that is not empty.")


def _check_order(function: str, order: int) -> None:
    if isinstance(order, bool) or not isinstance(order, int) or order < 0:
        raise ValueError(f"order must be an integer that is at least 0, not {order!r}.")
    checks.low_order(function, "order", order, checks.MAX_ORDER)
