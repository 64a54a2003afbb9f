"""Sums, products, quotients, powers and the commonest entrywise functions."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.memory import recycled
from ..._series import terms as series
from ..._series.terms import Equation, Terms
from ..levels import current
from ..peeling import peeled, wrapped
from . import fused
from .spellings import on_terms, pool

_LARGE = 2**16  # entries of a term, from which page faults in its product would show
_ORDINARY = {Tensor, torch.nn.Parameter}


def _is_dense(x: Any) -> bool:
    """Whether a constant is a number or an ordinary tensor."""
    return x.layout is torch.strided if isinstance(x, Tensor) else type(x) in (int, float, complex)


def _alike(X: Terms, y: Any) -> bool:
    """Whether their terms can meet in any operator."""
    y = y.value if isinstance(y, Terms) else y
    return not isinstance(y, Tensor) or (y.dtype == X.value.dtype and y.device == X.value.device)


@on_terms("add.Tensor", "add")
def add(a: Any, b: Any) -> Terms | None:
    if not isinstance(a, Terms):
        a, b = b, a
    if isinstance(b, Terms):
        return series.add(a, b)
    return a.starting(a.value + b) if _is_dense(b) else None


@on_terms("sub.Tensor", "sub")
def _sub(a: Any, b: Any) -> Terms | None:
    if not isinstance(b, Terms):
        return a.starting(a.value - b) if _is_dense(b) else None
    if isinstance(a, Terms):
        return series.add(a, b, -1)
    if not _is_dense(a):
        return None
    return Terms((b.value, *Terms(b[1:]).map(torch.neg))).starting(a - b.value)


on_terms("rsub.Scalar", "__rsub__")(lambda a, b: _sub(b, a))
on_terms("neg.default", "neg")(lambda X: X.map(torch.neg))


@on_terms("mul.Tensor", "mul")
def _mul(a: Any, b: Any) -> Terms | None:
    if not isinstance(a, Terms):
        a, b = b, a
    if not isinstance(b, Terms):
        return a.map(lambda x: x * b) if _is_dense(b) else None
    if a is b:
        return fused.square(a, pool())
    return fused.multiply(a, b, pool()) if _alike(a, b) else None


@on_terms("div.Tensor", "div")
def _div(a: Any, b: Any) -> Terms | None:
    if not isinstance(b, Terms):
        return a.map(lambda x: x / b) if _is_dense(b) else None
    if not _alike(b, a):
        return None
    if isinstance(a, Terms):
        value = a.value / b.value
        return series.divide(value, a.starting(value), b, pool())
    if not _is_dense(a) or isinstance(a, complex):
        return None
    return series.divide(torch.div(a, b.value), None, b, pool())


on_terms("reciprocal.default", "reciprocal")(lambda X: _div(1, X))
on_terms("div.Tensor", "__rtruediv__", only_functions=True)(lambda a, b: _div(b, a))


def _natural_power(X: Terms, n: int) -> Terms:
    if n == 1:
        return X
    square = fused.square(_natural_power(X, n // 2), pool())
    return fused.multiply(square, X, pool()) if n % 2 else square


@on_terms("pow.Tensor_Scalar", "pow __pow__")
def _pow(X: Any, p: Any) -> Terms | None:
    if type(p) not in (int, float) or p == 0:
        return None
    if p > 0 and p % 1 == 0:
        return _natural_power(X, int(p))
    exponent = Terms(series.logarithm(X.value, X, pool())[1:]).map(lambda x: x * p)
    return series.exponential(X.value**p, Terms((X.value, *exponent)), pool())


on_terms("pow.Tensor_Scalar", "square", only_functions=True)(lambda X: fused.square(X, pool()))
on_terms("rsqrt.default", "rsqrt")(lambda X: _pow(X, -0.5))
on_terms("sqrt.default", "sqrt")(lambda X: series.sqrt(X, pool()))
on_terms("log.default", "log")(lambda X: series.logarithm(X.value.log(), X, pool()))


@on_terms("log1p.default", "log1p")
def _log1p(X: Terms) -> Terms:
    return series.logarithm(X.value.log1p(), X.starting(X.value + 1), pool())


def _solution(equation: Equation) -> Callable[[Terms], Terms]:
    return lambda X: fused.solve(equation, X, pool())


_EXP = Equation(series.EXPONENTIAL, torch.exp)
_SIGMOID = Equation(series.RICCATI, torch.sigmoid, lambda x, y: y * (-x).sigmoid(), a=1, b=-1)
for _name, _equation in {
    "exp": _EXP,
    "sigmoid": _SIGMOID,
    "tanh": Equation(series.RICCATI, torch.tanh, b=-1, c=1),
    "tan": Equation(series.RICCATI, torch.tan, b=1, c=1),
    "sin": Equation(series.OSCILLATION, torch.sin, lambda x, _: x.cos(), b=-1),
    "cos": Equation(series.OSCILLATION, torch.cos, lambda x, _: -x.sin(), b=-1),
    "sinh": Equation(series.OSCILLATION, torch.sinh, lambda x, _: x.cosh(), b=1),
    "cosh": Equation(series.OSCILLATION, torch.cosh, lambda x, _: x.sinh(), b=1),
}.items():
    on_terms(f"{_name}.default", _name)(_solution(_equation))

on_terms("expm1.default", "expm1")(lambda X: _solution(_EXP)(X).starting(X.value.expm1()))


def _error_function(op: Callable[[Tensor], Tensor], sign: int, X: Terms) -> Terms | None:
    def height(x: Tensor) -> Tensor:
        return sign * 2 / math.sqrt(math.pi) * x.exp()

    if len(X) == 1:
        return None
    exponent = fused.square(Terms(X[:-1]), None).map(torch.neg)
    bell = fused.solve(Equation(series.EXPONENTIAL, height), exponent, None)
    return series.integral(op(X.value), X, bell, pool())


on_terms("erf.default", "erf")(lambda X: _error_function(torch.erf, 1, X))
on_terms("erfc.default", "erfc")(lambda X: _error_function(torch.erfc, -1, X))


@on_terms("softplus.default", "", F.softplus)
def _softplus(X: Terms, beta: float = 1, threshold: float = 20) -> Terms | None:
    if len(X) == 1:
        return None
    scaled = Terms(X[:-1]).map(lambda x: x * beta)
    straight = scaled.value > threshold
    smooth = fused.solve(_SIGMOID, scaled, None)
    rest = Terms(smooth[1:]).map(lambda x: torch.where(straight, 0, x))
    slope = Terms((torch.where(straight, 1, smooth.value), *rest))
    return series.integral(F.softplus(X.value, beta, threshold), X, slope, pool())


@on_terms("relu.default", "relu")
def _relu(X: Terms) -> Terms:
    off = X.value <= 0
    return X.map(lambda x: torch.where(off, 0, x))


@on_terms("abs.default", "abs")
def _abs(X: Terms) -> Terms | None:
    if X.value.is_complex():
        return None
    negative = X.value < 0
    return X.map(lambda x: torch.where(negative, -x, x + 0))


def product_of(product: Callable[[Tensor, Tensor], Tensor], a: Any, b: Any) -> Terms | None:
    if isinstance(a, Terms) and isinstance(b, Terms):
        return series.bilinear(product, a, b, pool())
    constant = b if isinstance(a, Terms) else a
    if not (isinstance(constant, Tensor) and _is_dense(constant)):
        return None
    return a.map(lambda x: product(x, b)) if constant is b else b.map(lambda x: product(a, x))


on_terms("matmul.default", "matmul")(lambda a, b: product_of(torch.matmul, a, b))
on_terms("mm.default", "mm")(lambda a, b: product_of(torch.mm, a, b))
on_terms("bmm.default", "bmm")(lambda a, b: product_of(torch.bmm, a, b))


@on_terms("linear.default", "", F.linear)
def _linear(x: Any, weight: Any, bias: Any = None) -> Terms | None:
    if isinstance(weight, Terms) or isinstance(bias, Terms):
        if not (isinstance(x, Terms) or isinstance(weight, Terms)):
            return None
        y = product_of(F.linear, x, weight)
        return y if y is None or bias is None else add(y, bias)
    if not _is_dense(weight):
        return None
    if current.level.sharing and (terms := _layer(x, weight, bias)):
        return terms
    rest = [y if y is None else F.linear(y, weight) for y in x[1:]]
    return Terms((F.linear(x[0], weight, bias), *rest))


def _layer(X: Terms, weight: Tensor, bias: Tensor | None) -> Terms | None:
    """One product for all items of the `vmap`s, which would take it apart into several calls."""
    constants = [weight] if bias is None else [weight, bias]
    if weight.ndim != 2 or not X.value.ndim or (bias is not None and bias.ndim != 1):
        return None
    wholes, levels = zip(*[peeled([x]) for x in X if x is not None], strict=True)
    tensors = [*constants, *(x for (x,) in wholes)]
    if not _ORDINARY.issuperset(map(type, constants)) or any(map(private.is_wrapped, tensors)):
        return None
    with private.without_transforms():
        results = _products(tensors[len(constants) :], weight, bias)
    terms = map(wrapped, results, levels)
    return Terms([x if x is None else next(terms) for x in X])


def _products(terms: list[Tensor], weight: Tensor, bias: Tensor | None) -> list[Tensor]:
    value, *rest = terms
    most = rest[0].numel() if rest else 0
    if most < _LARGE or not _are_bare(weight, rest[0]):
        return [F.linear(value, weight, bias), *[F.linear(x, weight) for x in rest]]
    # With many rows, a copy of the weight in the order of its use repays itself.
    factor = weight.T.contiguous() if most >= 8 * weight.numel() else weight.T
    slope = torch.matmul(
        rest[0], factor, out=recycled(rest[0], *rest[0].shape[:-1], weight.shape[0])
    )
    return [F.linear(value, factor.T, bias), slope, *[x @ factor for x in rest[1:]]]


def _are_bare(weight: Tensor, x: Tensor) -> bool:
    """Whether their product may be written to memory of ours."""
    if torch.is_grad_enabled() and (weight.requires_grad or x.requires_grad):
        return False
    is_watched = private.in_dual_level() or private.autocast_enabled()
    return x.is_cpu and x.is_contiguous() and not is_watched and private.all_plain((weight, x))
