"""`jet` and `pullback`: whole programs in Taylor arithmetic, forward and in reverse."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from .._engine.functions import Interceptor
from .._engine.levels import OUTSIDE, Ledger, Level, current, opened
from .._engine.value import Taylor, check_coefficients, is_inexact, series
from .._runtime import checks
from .._runtime.torch_private import (
    disable_dynamo,
    tree_flatten,
    tree_leaves,
    tree_map,
    tree_structure,
)
from .carrying import determine
from .rewinding import rewinder

_P = ParamSpec("_P")
_R = TypeVar("_R")


def uncompiled(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """As `torch.compiler.disable`, but without importing the compiler where it is not in use."""
    disabled = disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        return (disabled if torch.compiler.is_compiling() else function)(*args, **kwargs)

    return call


@uncompiled
def jet(f: Callable[..., Any], *coefficients: Any) -> Any:
    """The Taylor coefficients of `f(x(t), y(t), ...)`, given those of its arguments.

    Each argument is a tensor of shape `(D, *shape)`, or a tuple, list or dict of such, all with
    one D. `f`, a function or a module, receives them as `Taylor` values of shape `shape`. The
    result has the structure of what `f` returns, with coefficients `(D, *shape)` for each real or
    complex tensor and each float. Indices, masks and other objects are returned as they are.

    Where a tie costs coefficients, `f` runs again on the arguments padded with zeros.
    """
    return push_forward(f, coefficients)


def push_forward(
    f: Callable[..., Any],
    coefficients: Any,
    witness: Tensor | None = None,
    records: bool = False,
    rewind: Callable[[], None] | None = None,
) -> Any:
    leaves = tree_leaves(coefficients)
    if not leaves:
        raise TypeError("jet needs the coefficients of at least one argument: jet(f, x).")
    for leaf in leaves:
        check_coefficients(leaf)
    counts = sorted({len(leaf) for leaf in leaves})
    if len(counts) > 1:
        raise ValueError(
            f"The arguments have different numbers of coefficients, {counts}. Give them one "
            "order with torch_utp.taylor(..., order=)."
        )
    D = counts[0]
    checks.few_coefficients("jet", "an argument", leaves[0])

    def read(value: Any, count: int) -> Any:
        if isinstance(value, (float, complex)):
            dtype = torch.result_type(leaves[0], value)
            value = torch.tensor(value, dtype=dtype, device=leaves[0].device)
        if isinstance(value, Tensor) and is_inexact(value.dtype):
            if isinstance(value, Taylor) and value._level.closed:
                raise RuntimeError("The function returned a Taylor value of an earlier jet.")
            result = series(value, count)
            if len(result) != count:
                raise ValueError(f"The function returned {len(result)} coefficients for {count}.")
            return result if count == D else result[:D]
        return value

    def run(extra: int, ledger: Ledger | None) -> Any:
        def argument(X: Tensor) -> Tensor:
            return torch.cat([X, X.new_zeros(extra, *X.shape[1:])])

        padded = tree_map(argument, coefficients) if extra else coefficients
        with opened(Level(witness, records, ledger)), Interceptor():
            return tree_map(lambda y: read(y, D + extra), f(*tree_map(Taylor, padded)))

    if D == 1:  # plain values, for which any basis is as good as torch's
        return run(0, None)
    if rewind:
        return determine(run, rewind)
    with rewinder(f, leaves[0].device) as rewind:
        return determine(run, rewind)


@uncompiled
def pullback(f: Callable[..., Any], *coefficients: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The combined forward and reverse mode: `(y, pull)`, where `y = jet(f, *coefficients)`.

    `pull(y_bar)` takes coefficients shaped as `y`. It returns a tuple with the coefficients of
    `x_bar(t) = J(x(t))ᵀ y_bar(t)` for each argument, where J is the Jacobian of `f`. So for a
    scalar `f` and `y_bar(t) = 1`, it expands the gradient along `x(t)`.
    """
    return pull_back(f, coefficients)


def pull_back(
    f: Callable[..., Any], coefficients: Any, witness: Tensor | None = None
) -> tuple[Any, Callable[[Any], Any]]:
    # Coefficient k of y depends on coefficient j of x through J_(k-j), a lower triangular Toeplitz
    # matrix of blocks. Autograd applies its transpose. Reversing the coefficients on both sides
    # makes that lower triangular again, with blocks J_(k-j)ᵀ: the product of the series.
    leaves = tree_leaves(coefficients)
    for leaf in leaves:
        check_coefficients(leaf)
    if is_nested(leaves):
        raise NotImplementedError(
            "pullback and hvp use reverse mode, which cannot run inside jet. Apply them around "
            "it, or use derivative or hessian."
        )
    y, vjp = torch.func.vjp(  # type: ignore[misc]
        lambda *x: require_series(push_forward(f, x, witness, records=True)), *coefficients
    )

    def pull(y_bar: Any) -> Any:
        bars, structure = tree_flatten(y_bar)
        shapes = [tuple(leaf.shape) for leaf in tree_leaves(y)]
        if structure != tree_structure(y) or [getattr(b, "shape", None) for b in bars] != shapes:
            raise ValueError(
                f"y_bar must have the structure of y, with coefficients of shapes {shapes}. "
                "Extend a constant with torch_utp.taylor(y_bar, order=)."
            )
        return tree_map(_reverse, vjp(tree_map(_reverse, y_bar)))

    return y, pull


def _reverse(coefficients: Tensor) -> Tensor:
    return coefficients.flip(0)


def is_nested(tensors: list[Tensor]) -> bool:
    """Whether polynomials may be about, which cannot enter a `torch.func` transform."""
    return current.level is not OUTSIDE or any(isinstance(x, Taylor) for x in tensors)


def require_series(outputs: Any) -> Any:
    for leaf in tree_leaves(outputs):
        if not (isinstance(leaf, Tensor) and is_inexact(leaf.dtype)):
            kind = leaf.dtype if isinstance(leaf, Tensor) else type(leaf).__name__
            raise TypeError(
                f"The function must return real or complex tensors, but one result is {kind}, "
                "which has no derivative. Leave it out, or use jet."
            )
    return outputs
