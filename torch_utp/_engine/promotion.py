"""Assignment of a polynomial to an ordinary tensor, as in `out = torch.zeros(3); out[0] = x`.

The Python object of the tensor becomes a `Taylor`, and turns back when `jet` returns. That is
right only if nothing else can see its memory, so any other alias is an error.
"""

import weakref

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .cells import Cell, ViewCell
from .levels import OUTSIDE, Level, current, innermost
from .value import Taylor, is_inexact, series, wrap


def promote(target: Tensor, D: int) -> None:
    """Turn `target`, and its base if it is a view, into constant polynomials."""
    base = private.base_of(target)
    base = target if base is None else base
    obstacle = _obstacle(target, base)
    if obstacle:
        raise RuntimeError(
            f"Cannot write a Taylor value into this tensor: {obstacle}. Build the result out of "
            "place (y = y + x, torch.stack, torch.cat), or write into a clone of the tensor."
        )
    level = current.level
    whole = wrap(Cell(series(base, D)), level, base.stride())
    if target is not base:
        shape, strides = target.shape, target.stride()
        offset = target.storage_offset() - base.storage_offset()
        cell = ViewCell(
            series(target, D), whole._cell, lambda x: x.as_strided(shape, strides, offset)
        )
        _become(target, wrap(cell, level, strides), level)
    _become(base, whole, level)


def _obstacle(target: Tensor, base: Tensor) -> str | None:
    if isinstance(base, Taylor):
        return "it is a polynomial of an enclosing jet"
    if not is_inexact(target.dtype):
        return f"it has dtype {target.dtype}"
    if type(base) is not Tensor or (base.is_leaf and base.requires_grad):
        return "it is a parameter, a leaf that requires grad, or of a subclass"
    if target is not base and (target.dtype != base.dtype or target.is_conj() or target.is_neg()):
        return "it is a real, imaginary or conjugate view"
    if target is not base and not base.is_contiguous():
        return "it is a view of a tensor that is not contiguous"
    storage = innermost(base).untyped_storage()
    if private.count_owners(storage) > (1 if target is base else 2) or not storage.resizable():
        return "another tensor or array shares its memory, and would miss the change"
    return None


def _swap(first: Tensor, second: Tensor) -> None:
    """As `torch.utils.swap_tensors`, which refuses the base of a view."""
    first.__class__, second.__class__ = second.__class__, first.__class__
    first.__dict__, second.__dict__ = second.__dict__, first.__dict__
    private.swap_contents(first, second)


def _become(tensor: Tensor, polynomial: Taylor, level: Level) -> None:
    """If `tensor` outlives the call, it ends as after an ordinary run: with coefficient 0."""
    _swap(tensor, polynomial)
    if level is OUTSIDE:
        return
    reference, original = weakref.ref(tensor), polynomial

    def restore() -> None:
        survivor = reference()
        if isinstance(survivor, Taylor):
            value = survivor.coefficients[0]
            _swap(survivor, original)
            if not isinstance(value, Taylor):
                with torch.no_grad():
                    survivor.copy_(level.shared(value))

    level.on_close.append(restore)
