"""Building and reading Taylor polynomials."""

import numbers

import torch
from torch import Tensor

from .._runtime import checks


def taylor(*coefficients: Tensor, order: int | None = None) -> Tensor:
    """Stack A0, A1, ... into the polynomial ``A0 + A1 t + ...``, of shape ``(D, *A0.shape)``.

    Shapes broadcast and dtypes promote, as in a sum. With ``order``, zeros pad the result to
    ``D = order + 1`` coefficients.
    """
    if not coefficients:
        raise ValueError("taylor: give at least coefficient 0, as in taylor(A0, A1).")
    for d, X in enumerate(coefficients):
        if isinstance(X, numbers.Number | list | tuple):
            raise TypeError(
                f"taylor: coefficient {d} must be a torch.Tensor, got {type(X).__name__}. Convert "
                "it with torch.as_tensor, unpack a list of coefficients as in taylor(*terms), or "
                "give an order by name, as in order=3."
            )
        checks.dense("taylor", f"coefficient {d}", X)
    D = len(coefficients) if order is None else checks.count("taylor", "order", order, 0) + 1
    checks.low_order("taylor", "order", D - 1, checks.MAX_ORDER)
    if len(coefficients) > D:
        raise ValueError(
            f"taylor: order={order} holds {D} coefficients, but {len(coefficients)} were given. "
            "Raise the order, or leave out the last coefficients."
        )
    try:
        terms = list(torch.broadcast_tensors(*coefficients))
    except RuntimeError:
        shapes = ", ".join(str(tuple(X.shape)) for X in coefficients)
        raise ValueError(
            f"taylor: coefficients of shapes {shapes} do not broadcast. Give them one shape."
        ) from None
    return torch.stack(terms + [terms[0].new_zeros(()).expand_as(terms[0])] * (D - len(terms)))


def _times_factorials(X: Tensor, power: int) -> Tensor:
    """``X[d] * d!**power``. A factorial too large for the dtype is applied in several factors."""
    limit = 2.0**100
    terms, factors = [], [1.0]
    for d, term in enumerate(X.unbind(0)):
        if factors[-1] * d > limit:
            factors.append(1.0)
        factors[-1] *= max(d, 1)
        for factor in factors:
            term = term * factor if power > 0 else term / factor
        terms.append(term)
    return torch.stack(terms)


def derivatives(X: Tensor) -> Tensor:
    """The derivatives at t = 0: ``X[d] * d!``."""
    return _times_factorials(checks.series("derivatives", "X", X, axes=0), 1)


def from_derivatives(X: Tensor) -> Tensor:
    """The polynomial whose derivatives at t = 0 are ``X``: ``X[d] / d!``."""
    return _times_factorials(checks.series("from_derivatives", "X", X, axes=0), -1)


def evaluate(X: Tensor, t: float | complex | Tensor) -> Tensor:
    """The polynomial's value at t, by Horner's rule. A tensor t broadcasts against ``X[0]``."""
    X = checks.series("evaluate", "X", X, axes=0, limited=False)
    if isinstance(t, Tensor):
        pairs = zip(t.shape[::-1], X.shape[:0:-1], strict=False)
        if any(a != b and a != 1 and b != 1 for a, b in pairs):
            raise ValueError(
                f"evaluate: t of shape {tuple(t.shape)} does not broadcast against coefficients of "
                f"shape {tuple(X.shape[1:])}. For many points, give t axes of its own, as in "
                f"t[...{', None' * (X.dim() - 1)}]."
            )
    elif not isinstance(t, numbers.Number):
        raise TypeError(
            f"evaluate: t must be a number or a tensor, got {type(t).__name__}. "
            "Convert it with torch.as_tensor."
        )
    value = X[-1] * (torch.ones_like(t) if isinstance(t, Tensor) else type(t)(1))
    for d in range(X.shape[0] - 2, -1, -1):
        value = value * t + X[d]
    return value
