"""Short series as a tuple of terms, one tensor for each coefficient, or None for a known zero.

Terms need not be stacked, so a step copies nothing, and under `vmap` coefficient 0 can stay one
tensor while the others are batched. Term 0 is never None.

A recurrence takes `pool`, which it applies to each product of two terms of degree 1. Where only the
mean of term 2 over a batch of directions matters, that takes the mean before anything is added.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

Term = Tensor | None
Map = Callable[[Tensor], Tensor]


class Mean(Protocol):
    """The mean over a batch of directions."""

    def __call__(self, x: Tensor) -> Tensor: ...

    def of_product(self, a: Tensor, b: Tensor) -> Tensor: ...


Pool = Mean | None


class Terms(tuple[Term, ...]):
    """The coefficients of a series, all of one shape, dtype and device."""

    __slots__ = ()

    @property
    def value(self) -> Tensor:
        return self[0]  # type: ignore[return-value]

    def map(self, linear: Map) -> "Terms":
        return Terms([x if x is None else linear(x) for x in self])

    def starting(self, value: Tensor) -> "Terms":
        """With another term 0, to whose shape, dtype and device the others adapt."""
        old, rest = self.value, Terms(self[1:])
        if old.dtype != value.dtype or old.device != value.device:
            rest = rest.map(lambda x: x.to(value.device, value.dtype))
        if old.shape != value.shape:
            rest = rest.map(lambda x: x.expand(value.shape))
        return Terms((value, *rest))

    def stacked(self) -> Tensor:
        zero = None
        if any(x is None for x in self):
            value = self.value
            zero = torch.zeros((), dtype=value.dtype, device=value.device).expand(value.shape)
        return torch.stack([zero if x is None else x for x in self])  # type: ignore[misc]


def _accumulated(
    total: Term, products: Iterable[tuple[float, Term, Term]], pool: Pool = None
) -> Term:
    """`total` + Σ weight a b."""
    for weight, a, b in products:
        if a is None or b is None:
            continue
        if total is None:
            total = a * b if pool is None else pool.of_product(a, b)
            total = total if weight == 1 else total * weight
        elif pool is None:
            total = torch.addcmul(total, a, b, value=weight)
        else:
            total = torch.add(total, pool.of_product(a, b), alpha=weight)
    return total


def _times(a: Term, b: Tensor) -> Term:
    return None if a is None else a * b


def _over(a: Term, b: Tensor) -> Term:
    return None if a is None else a / b


def _inner_square(total: Term, X: list[Term] | Terms, k: int, weight: float, pool: Pool) -> Term:
    """`total` + weight Σ x_j x_(k−j), over 0 < j < k."""
    pairs = [(weight if 2 * j == k else 2 * weight, X[j], X[k - j]) for j in range(1, k // 2 + 1)]
    return _accumulated(total, pairs, pool)


def add(X: Terms, Y: Terms, sign: int = 1) -> Terms:
    op = torch.add if sign > 0 else torch.sub
    if type(None) not in map(type, X + Y):  # `op` adapts each term
        return Terms(map(op, X, Y))  # type: ignore[arg-type]
    value = op(X.value, Y.value)
    terms: list[Term] = [value]
    X, Y = X.starting(value), Y.starting(value)
    for x, y in zip(X[1:], Y[1:], strict=True):
        terms.append(x if y is None else op(x, y) if x is not None else y if sign > 0 else -y)
    return Terms(terms)


def multiply(X: Terms, Y: Terms, pool: Pool) -> Terms:
    terms: list[Term] = [X.value * Y.value]
    for k in range(1, len(X)):
        outer = _accumulated(_times(X[k], Y.value), [(1, X[0], Y[k])])
        terms.append(_accumulated(outer, [(1, X[j], Y[k - j]) for j in range(1, k)], pool))
    return Terms(terms)


def square(X: Terms, pool: Pool) -> Terms:
    twice = X.value + X.value
    rest = [_inner_square(_times(X[k], twice), X, k, 1, pool) for k in range(1, len(X))]
    return Terms((X.value * X.value, *rest))


def bilinear(product: Callable[[Tensor, Tensor], Tensor], X: Terms, Y: Terms, pool: Pool) -> Terms:
    terms: list[Term] = []
    for k in range(len(X)):
        total = None
        for j in range(k + 1):
            if (x := X[j]) is not None and (y := Y[k - j]) is not None:
                term = pool(product(x, y)) if pool and 0 < j < k else product(x, y)
                total = term if total is None else total + term
        terms.append(total)
    return Terms(terms)


def divide(value: Tensor, X: Terms | None, Y: Terms, pool: Pool) -> Terms:
    """x / y, which starts at `value`. X is None for a constant x."""
    Z: list[Term] = [value]
    for k in range(1, len(Y)):
        rest = _accumulated(X[k] if X else None, [(-1, value, Y[k])])
        rest = _accumulated(rest, [(-1, Z[j], Y[k - j]) for j in range(1, k)], pool)
        Z.append(_over(rest, Y.value))
    return Terms(Z)


def sqrt(X: Terms, pool: Pool) -> Terms:
    value = X.value.sqrt()
    Y: list[Term] = [value]
    twice = value + value
    for k in range(1, len(X)):
        Y.append(_over(_inner_square(X[k], Y, k, -1, pool), twice))
    return Terms(Y)


def logarithm(value: Tensor, X: Terms, pool: Pool) -> Terms:
    """y′ = x′ / x."""
    Y: list[Term] = [value]
    for k in range(1, len(X)):
        rest = _accumulated(X[k], [(-j / k, Y[j], X[k - j]) for j in range(1, k)], pool)
        Y.append(_over(rest, X.value))
    return Terms(Y)


def _integrated(X: Terms, U: list[Term] | Terms, k: int, pool: Pool) -> Term:
    """Term k of ∫ u x′."""
    first = _accumulated(None, [(1, X[k], U[0])])
    return _accumulated(first, [(j / k, X[j], U[k - j]) for j in range(1, k)], pool)


def integral(value: Tensor, X: Terms, U: Terms, pool: Pool) -> Terms:
    """y′ = u x′, where u may have one term less."""
    return Terms((value, *(_integrated(X, U, k, pool) for k in range(1, len(X)))))


EXPONENTIAL, OSCILLATION, RICCATI = range(3)  # as in csrc/core/entrywise


class Equation(NamedTuple):
    """An entrywise function, by y′ = u x′ and an equation for its slope u.

    That is u = y, or u′ = b y x′, or u = c + a y + b y². `slope` gives u at t = 0 from x and y,
    where the equation does not, or would lose digits.
    """

    kind: int
    value: Map
    slope: Callable[[Tensor, Tensor], Tensor] | None = None
    a: int = 0
    b: int = 0
    c: int = 0

    def first_slope(self, x: Tensor, y: Tensor) -> Tensor:
        if self.slope is not None:
            return self.slope(x, y)
        if self.kind == EXPONENTIAL:
            return y
        return (self.b * y + self.a if self.a else self.b * y) * y + self.c

    def bend(self, y: Tensor) -> Tensor:
        """du/dy, for a Riccati equation."""
        return y * (2 * self.b) + self.a if self.a else y * (2 * self.b)


def exponential(value: Tensor, X: Terms, pool: Pool) -> Terms:
    """y′ = y x′."""
    return solve(Equation(EXPONENTIAL, lambda _: value), X, pool)


def solve(equation: Equation, X: Terms, pool: Pool) -> Terms:
    if pool is None or len(X) != 3 or X[1] is None:  # a rule may work on a shorter series
        return lift(equation, X, len(X) - 1)[0]
    # Three terms, of which only term 1 need be formed for each direction.
    Y, U = lift(equation, Terms(X[:2]), 1)
    curvature, weight = Y.value, equation.b if equation.kind == OSCILLATION else 1
    if equation.kind == RICCATI:
        curvature = equation.bend(Y.value) * U.value
    squares = pool.of_product(X[1], X[1])
    return Terms((*Y, _accumulated(_times(X[2], U.value), [(weight / 2, curvature, squares)])))


def lift(equation: Equation, X: Terms, slopes: int) -> tuple[Terms, Terms]:
    """The terms of y, and the first `slopes` of u: as many, or one less."""
    value = equation.value(X.value)
    Y: list[Term] = [value]
    U: list[Term] = [equation.first_slope(X.value, value)] if slopes else []
    bend = equation.bend(value) if equation.kind == RICCATI and slopes > 1 else value
    for k in range(1, len(X)):
        Y.append(_integrated(X, U, k, None))
        if k == slopes:
            break
        if equation.kind == EXPONENTIAL:
            U.append(Y[k])
        elif equation.kind == OSCILLATION:
            pairs = [(equation.b * j / k, X[j], Y[k - j]) for j in range(1, k + 1)]
            U.append(_accumulated(None, pairs))
        else:
            U.append(_inner_square(_times(Y[k], bend), Y, k, equation.b, None))
    return Terms(Y), Terms(U)


def correlate(bars: Sequence[Term], U: Sequence[Term], j: int) -> Term:
    """The cotangent of term j of x, where a series with cotangents `bars` has the slope u in x."""
    return _accumulated(None, [(1, bar, u) for bar, u in zip(bars[j:], U, strict=False)])
