"""Norms and distances. At zero they have the series that holds for t > 0."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..levels import anywhere, current
from ..recurrences import with_value
from ..table import rule_for
from ..value import Taylor, base_point


def squared_magnitude(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def _nonzero(X: Tensor) -> Tensor:
    """`X != 0`, where a polynomial of an enclosing jet counts with all its coefficients."""
    return _nonzero(X.coefficients).any(0) if isinstance(X, Taylor) else X != 0


def _apart_at_zero(x: Any) -> AbstractContextManager[None]:
    """At zero the later coefficients decide, and each direction for itself."""
    level = current.level
    return level.apart() if level.sharing and anywhere(base_point(x) == 0) else nullcontext()


def _signs(x: Any) -> Tensor:
    """The sign of a real polynomial for small t > 0, and 1 if it stays zero."""
    with _apart_at_zero(x):
        X = x.coefficients.detach()
        return torch.where(((X < 0) & ((X != 0).cumsum(0) == 1)).any(0), -1, 1)


def _magnitude(x: Tensor) -> Tensor:
    return x.abs() if x.is_complex() else x * _signs(x)


def _extreme(x: Any, largest: bool, dim: Any) -> Tensor:
    """As `amax` or `amin` of magnitudes, but a tie at zero goes by the later coefficients."""
    op, X = torch.amax if largest else torch.amin, x.coefficients.detach()
    value = op(X[0], dim, True)
    if not anywhere(value == 0):
        return op(x, dim, True)
    with current.level.apart():
        tied = X[0] == value
        for term in X[1:]:
            best = op(torch.where(tied, term, -math.inf if largest else math.inf), dim, True)
            tied = tied & ((term == best) | (value != 0))
        return torch.where(tied, x, 0).sum(dim, True) / tied.sum(dim, True)


def _power(x: Any, p: float) -> Tensor:
    """`|x| ** p`. For p > 0 an entry that stays zero gives zero."""
    if p <= 0 or p == int(p):
        return _magnitude(x) ** p
    moves = _nonzero(x.coefficients).any(0)
    return torch.where(moves, _magnitude(torch.where(moves, x, 1)) ** p, 0)


def _regular(x: Tensor, order: float, dim: Any, largest: Tensor) -> Tensor:
    scale = torch.where((largest == 0) | largest.isinf(), 1, largest)
    if order == 2:
        return squared_magnitude(x / scale).sum(dim, True).sqrt() * scale
    return _power(x / scale, order).sum(dim, True) ** (1 / order) * scale


def _shifted(X: Tensor, by: Tensor) -> Tensor:
    """The coefficients of `x(t) / t**by`, with zeros for those that are not there."""
    index = torch.arange(len(X), device=X.device).view(-1, *(1,) * by.ndim) + by
    inside = index.clamp(0, len(X) - 1)
    return torch.where(index == inside, X.gather(0, inside.expand(X.shape)), 0)


def _from_zero(x: Any, order: float, dim: Any) -> Tensor:
    """Where x = tᵐ z with z(0) ≠ 0, the norm is tᵐ ‖z‖, and that takes no later coefficients."""
    X, D = x.coefficients, len(x.coefficients)
    moved = torch.stack([term.sum(dim, True) for term in _nonzero(X)]).cumsum(0) > 0
    m, moves = (~moved).sum(0), moved[-1]
    z = torch.where(moves, Taylor(_shifted(X, m)), 1)
    size: Any = _regular(z, order, dim, base_point(z).detach().abs().amax(dim, True))
    norm: Any = Taylor(_shifted(size.coefficients, -m))
    if order > 1:
        # The vanishing coefficients add nothing, but autograd needs the slope of the norm in them.
        # That is a function of z, whose top m coefficients are missing.
        unit = torch.where(m > 0, z / size, 1)
        slope = unit if order == 2 else unit * _power(unit, order - 2)
        if order < 2 and not x.is_complex():
            slope = _signs(unit) * _power(unit, order - 1)
        slope = Taylor(torch.where(slope.coefficients.isfinite(), slope.coefficients, 0))  # type: ignore[attr-defined]
        norm = norm + (slope.conj() * Taylor(torch.where(moved, 0, X))).real.sum(dim, True)
        if (ledger := current.level.ledger) and (current.level.records or X.requires_grad):
            ledger.enter(m * moves, D)
    norm = torch.where(moves, norm, 0)
    if isinstance(X, Taylor):  # the value may itself leave zero, in an enclosing variable
        value = torch.linalg.vector_norm(X[0], order, dim or None, True)
        return Taylor(with_value(value, norm.coefficients))
    return norm


@rule_for("linalg_vector_norm norm")
def vector_norm(
    x: Any,
    order: Any = 2,
    dim: Any = None,
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    x, dim, order = x.to(dtype or x.dtype), dim or (), 2 if order is None else order
    if order == 0 or x.numel() == 0:
        return torch.linalg.vector_norm(x.detach(), order, dim or None, keepdim)
    if order == 1:
        norm = _magnitude(x).sum(dim, True)
    elif math.isinf(order):
        norm = _extreme(_magnitude(x), order > 0, dim)
    elif anywhere((largest := base_point(x).detach().abs().amax(dim, True)) == 0):
        with current.level.apart():
            norm = _from_zero(x, order, dim)
    else:
        norm = _regular(x, order, dim, largest)
    return norm if keepdim else norm.squeeze(tuple(dim or range(x.ndim)))


@rule_for("linalg_matrix_norm")
def _matrix_norm(
    A: Tensor,
    order: Any = "fro",
    dim: Any = (-2, -1),
    keepdim: bool = False,
    *,
    dtype: torch.dtype | None = None,
) -> Tensor:
    # torch checks the arguments, on a stand-in that needs no work.
    corner = A.detach()[(slice(1),) * A.ndim]
    torch.linalg.matrix_norm(torch.zeros_like(corner), order, dim, keepdim, dtype=dtype)
    if A.numel() == 0:
        return torch.linalg.matrix_norm(A.detach(), order, dim, keepdim, dtype=dtype)
    A = A.to(dtype or A.dtype).movedim(tuple(dim), (-2, -1))
    if order == "fro":
        norm = vector_norm(A, 2, [-2, -1], True)
    elif order == "nuc":
        norm = torch.linalg.svdvals(A).sum(-1)[..., None, None]
    elif abs(order) == 2:
        norm = _extreme(torch.linalg.svdvals(A), order > 0, [-1]).unsqueeze(-1)
    else:
        sums = _magnitude(A).sum(-2 if abs(order) == 1 else -1, True)
        norm = _extreme(sums, order > 0, [-2, -1])
    return norm.movedim((-2, -1), tuple(dim)) if keepdim else norm[..., 0, 0]


@rule_for("hypot")
def _hypot(a: Tensor, b: Tensor) -> Tensor:
    dtype = torch.result_type(a, b)
    return vector_norm(torch.stack(torch.broadcast_tensors(a, b)).to(dtype), 2, [0])


@rule_for("dist")
def _dist(a: Tensor, b: Tensor, p: float = 2) -> Tensor:
    return vector_norm(a - b, p)


@rule_for("cdist")
def _cdist(a: Tensor, b: Tensor, p: float = 2, compute_mode: int | None = None) -> Tensor:
    return vector_norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, [-1])


@rule_for("pdist")
def _pdist(x: Tensor, p: float = 2) -> Tensor:
    if x.ndim != 2 or p < 0:
        raise RuntimeError("pdist needs a tensor of two dimensions, and a p that is not negative.")
    first, second = torch.triu_indices(len(x), len(x), 1, device=x.device)
    return vector_norm(x[first] - x[second], p, [-1])
