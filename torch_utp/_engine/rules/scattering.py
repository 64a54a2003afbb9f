"""Reductions over the entries that share an index."""

from typing import Any

import torch
from torch import Tensor

from ..table import rule_for
from ..value import base_point
from .linear import _linear

_scatter_linearly = _linear(torch.ops.aten.scatter_reduce.two)


@rule_for("scatter_reduce")
def _scatter_reduce(
    x: Any, dim: int, index: Tensor, source: Any, reduce: str, *, include_self: bool = True
) -> Tensor:
    if reduce in ("sum", "mean"):
        return _scatter_linearly(x, dim, index, source, reduce, include_self=include_self)
    x0, source0 = base_point(x).detach(), base_point(source).detach()
    value = x0.scatter_reduce(dim, index, source0, reduce, include_self=include_self)
    if index.numel() == 0:
        return x
    shape = x.shape
    x, index, source, value = torch.atleast_1d(x, index.long(), source, value)
    source = source[tuple(map(slice, index.shape))]
    zeros = torch.zeros_like(value)
    reached = zeros.scatter(dim, index, 1) != 0
    counted = ~reached | include_self
    if reduce == "prod":
        products = zeros.scatter_add(dim, *_products(dim, index, source))
        return (torch.where(counted, x, 1) * torch.where(reached, products, 1)).reshape(shape)
    # The mean of the series that tie for the extreme, as in torch.
    own, others = counted & (x == value), source == value.gather(dim, index)
    total = torch.where(own, x, 0).scatter_add(dim, index, torch.where(others, source, 0))
    mean = total / own.to(x.dtype).scatter_add(dim, index, others.to(x.dtype))
    return mean.reshape(shape)


def _products(dim: int, index: Tensor, source: Tensor) -> tuple[Tensor, Tensor]:
    """The sorted index, and zeros with the product of each run of equal indices at its end."""
    index, order = index.sort(dim)
    index, x = index.movedim(dim, 0), source.gather(dim, order).movedim(dim, 0)
    reach = 1
    while reach < len(x):
        factors = torch.where(index[reach:] == index[:-reach], x[:-reach], 1)
        x, reach = torch.cat([x[:reach], x[reach:] * factors]), 2 * reach
    last = index != torch.cat([index[1:], index[-1:] + 1])
    return index.movedim(0, dim), torch.where(last, x, 0).movedim(0, dim)


@rule_for("index_reduce")
def _index_reduce(
    x: Tensor, dim: int, index: Tensor, source: Tensor, reduce: str, *, include_self: bool = True
) -> Tensor:
    shape = x.shape
    x, source = torch.atleast_1d(x, source)
    index = index.long().reshape(-1, *(1,) * (x.ndim - 1 - dim % x.ndim)).expand(source.shape)
    return x.scatter_reduce(dim, index, source, reduce, include_self=include_self).reshape(shape)


@rule_for("embedding_bag")
def _embedding_bag(
    table: Tensor,
    indices: Tensor,
    offsets: Tensor,
    scale_grad_by_freq: bool = False,
    mode: int = 0,
    sparse: bool = False,
    weights: Tensor | None = None,
    include_last_offset: bool = False,
    padding: int | None = None,
) -> tuple[Tensor, ...]:
    plain = (base_point(table).detach(), indices, offsets, False, mode, False)
    scales = weights if weights is None else base_point(weights).detach()
    value, *bookkeeping = torch.embedding_bag(*plain, scales, include_last_offset, padding)
    places = torch.arange(len(indices), device=indices.device)
    bags = torch.searchsorted(offsets.long(), places, right=True) - 1
    if padding is not None:  # these go to a bag beyond the last
        bags = torch.where(indices == padding % len(table), len(value), bags)
    rows = table[indices] if weights is None else table[indices] * weights.unsqueeze(-1)
    result = value.new_zeros(len(value) + 1, table.shape[1]).scatter_reduce(
        0, bags[:, None].expand(rows.shape), rows, ("sum", "mean", "amax")[mode], include_self=False
    )
    return result[:-1], *bookkeeping
