"""Magnitudes, exact scaling, and the items that are not finite."""

import math

import torch
from torch import Tensor


def largest(X: Tensor, dim: int | tuple[int, ...] = (-2, -1)) -> Tensor:
    """The largest magnitude along ``dim``; NaN if there is one."""
    if X.is_complex() or X.numel() < 2**14:
        return X.abs().amax(dim)
    return torch.maximum(X.amax(dim), -X.amin(dim))


def power_of_two(size: Tensor) -> Tensor:
    """A power of two near ``size``. Dividing by it is exact."""
    size = size.clamp(min=torch.finfo(size.dtype).tiny)
    return size / (2 * torch.frexp(size).mantissa)


def may_hold(mask: Tensor) -> bool:
    """False if the mask is all False and looking costs no synchronization."""
    return not mask.is_cpu or bool(mask.any())


def not_finite(X: Tensor) -> Tensor:
    """Which items of a polynomial hold a NaN or an infinity."""
    # A sum is the quickest pass, but it can overflow by itself.
    suspect = ~X.sum((-2, -1)).isfinite().all(0)
    return ~largest(X).isfinite().all(0) if may_hold(suspect) else suspect


def spoil(bad: Tensor, *polynomials: Tensor) -> None:
    """Fill the marked items with NaN."""
    if may_hold(bad):
        for X in polynomials:
            X.masked_fill_(bad.view(-1, *[1] * (X.dim() - 2)), torch.nan)


def check_overflow(X: Tensor) -> Tensor:
    """Which items overflowed. They become NaN from their first coefficient that is not finite."""
    overflow = not_finite(X[-1:])
    if may_hold(overflow):
        lost = (~largest(X).isfinite()).cummax(0).values
        X.masked_fill_(lost[..., None, None], torch.nan)
    return overflow


def ldexp(X: Tensor, exponent: Tensor) -> Tensor:
    """X 2^exponent, where the power alone may be out of range."""
    limit = -math.log2(torch.finfo(X.dtype).tiny)
    for _ in range(3):
        step = exponent.clamp(-limit, limit)
        X, exponent = X * step.exp2(), exponent - step
        if not exponent.any():
            break
    return X
