"""`jet` and `pullback`: whole programs in Taylor arithmetic, forward and in reverse."""

import functools
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any, ParamSpec, TypeVar, cast

import torch
from torch import Tensor

from .._engine.cells import Cell
from .._engine.levels import OUTSIDE, Ledger, Level, current, opened
from .._engine.table import MissingRule, unfollowed
from .._engine.value import Taylor, check_coefficients, is_inexact, series, wrap
from .._runtime import checks
from .._runtime.compatibility import JET
from .._runtime.report import TieWarning, warn
from .._runtime.torch_private import (
    disable_dynamo,
    is_tested,
    tree_flatten,
    tree_leaves,
    tree_map,
    tree_structure,
)
from . import tie_policy
from .carrying import determine
from .foreign.entry import Listener, enter
from .judging import HIGHEST, Line, corrected, judge
from .last_order import NO_DERIVATIVE
from .nesting import along_lines
from .rewinding import Rewinder, rewinder
from .splitting import split

_P = ParamSpec("_P")
_R = TypeVar("_R")


def uncompiled(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """As `torch.compiler.disable`, but without importing the compiler where it is not in use."""
    disabled = disable_dynamo(function)

    @functools.wraps(function)
    def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        return (disabled if torch.compiler.is_dynamo_compiling() else function)(*args, **kwargs)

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
    alone: bool = False,
    own: bool = False,
) -> Any:
    """`jet`. With `alone`, no polynomial of an enclosing call reaches `f`.

    With `own`, `f` is a wrapper of ours. It may call the user's function through `enter`.
    """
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
    if JET.unproven:
        JET.require()
    D = counts[0]
    checks.few_coefficients("jet", "an argument", leaves[0])

    outer = current.level
    enclosing = () if alone or outer is OUTSIDE else (*outer.enclosing, outer)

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

    def attempt(extra: int, level: Level, lowers: bool) -> Any:
        def argument(X: Tensor) -> Tensor:
            return torch.cat([X, X.new_zeros(extra, *X.shape[1:])])

        padded = tree_map(argument, coefficients) if extra else coefficients
        args = tree_map(lambda X: wrap(Cell(X), level), padded)
        with opened(level), Listener(level, lowers):
            result = f(*args) if own else enter(f, *args)
            if level.unfollowed and not lowers:  # the function has caught the error
                raise unfollowed("code", ())
            # Rebinding lets go of the tensors that f made, or the level would restore them.
            result = tree_map(lambda y: read(y, D + extra), result)
            return result

    lowers = False

    def run(extra: int, ledger: Ledger | None) -> Any:
        nonlocal lowers
        level = Level(witness, records, ledger, enclosing, D + extra)
        try:
            return attempt(extra, level, lowers)
        except Exception:
            if lowers or not level.unfollowed or any(x.unfollowed for x in enclosing):
                raise
        lowers = True
        again()
        if ledger is not None:
            ledger.clear()
        return run(extra, ledger)

    # Any basis of a tie will do for plain values, and for a program that is smooth.
    settled = D == 1 or tie_policy.needs_no_probes()
    with nullcontext(rewind) if rewind else rewinder(f, leaves[0].device) as again:
        try:
            return run(0, None) if settled else determine(run, again)
        except MissingRule:  # the operators of linear algebra take one variable
            if not enclosing:
                raise
        return along_lines(push_forward, f, coefficients, enclosing, again)


@uncompiled
def pullback(f: Callable[..., Any], *coefficients: Any) -> tuple[Any, Callable[[Any], Any]]:
    """The combined forward and reverse mode: `(y, pull)`, where `y = jet(f, *coefficients)`.

    `pull(y_bar)` takes coefficients shaped as `y`. It returns a tuple with the coefficients of
    `x_bar(t) = J(x(t))ᵀ y_bar(t)` for each argument, where J is the Jacobian of `f`. So for a
    scalar `f` and `y_bar(t) = 1`, it expands the gradient along `x(t)`.
    """
    leaves = tree_leaves(coefficients)
    for leaf in leaves:
        check_coefficients(leaf)
    return through_ties(
        "pullback",
        lambda: pull_back(f, coefficients),
        f,
        tree_map(lambda X: X[0], coefficients),
        max(map(len, leaves), default=1),
        reverse=True,
    )


def through_ties(
    name: str,
    run: Callable[[], _R],
    f: Callable[..., Any],
    point: tuple[Any, ...],
    order: int,
    reverse: bool = False,
    shown: Rewinder | None = None,
) -> _R:
    """`run()`, which takes derivatives of `order` of `f` at `point`, made exact at ties.

    `shown` is a `Rewinder` for `f` that the caller has entered.
    """
    leaves = tree_leaves(point)
    if reverse and torch.is_inference_mode_enabled():
        _require_gradients(name)
    if not leaves or tie_policy.current.policy is not None or is_nested(leaves):
        return run()

    def program(line: Line, witness: Tensor | None) -> Any:
        with torch.no_grad():
            return push_forward(f, tree_map(line, point), witness)

    with nullcontext(shown) if shown else rewinder(f, leaves[0].device) as rewind:
        with tie_policy.following(tie_policy.Policy(order, stop=True)), suppress(tie_policy.TieMet):
            return run()
        policy, bands = tie_policy.Policy(order), []
        with suppress(torch.linalg.LinAlgError):  # a general direction may leave a constant rank
            verdict = judge(program, order, leaves[0].device, rewind)
            if not verdict.is_rough():
                policy.reach, bands, policy.vouched = verdict.reach, verdict.bands, order <= HIGHEST
                policy.smooth = policy.linear = reverse and bool(verdict.tied or verdict.reach)
            elif verdict.tied and name != "pullback":  # which may still have a series for t > 0
                warn(NO_DERIVATIVE.format(name, f" of order {order}"), TieWarning)
        results = []
        for band in (policy.band, *bands):
            rewind()
            with tie_policy.following(replace(policy, band=band)):
                results.append(run())
        return cast("_R", corrected(results[0], results[1:], bands))


def _require_gradients(name: str) -> None:
    """In inference mode, `torch.func` of older releases gives zeros."""
    if not is_tested() and not torch.func.grad(torch.sin)(torch.zeros((), device="cpu")):
        raise RuntimeError(
            f"{name} uses reverse mode, which torch {torch.__version__} turns off in inference "
            "mode. Use torch.no_grad() instead, or a newer torch."
        )


def pull_back(
    f: Callable[..., Any], coefficients: Any, witness: Tensor | None = None
) -> tuple[Any, Callable[[Any], Any]]:
    # Coefficient k of y depends on coefficient j of x through J_(k-j), a lower triangular Toeplitz
    # matrix of blocks. Autograd applies its transpose. Reversing the coefficients on both sides
    # makes that lower triangular again, with blocks J_(k-j)ᵀ: the product of the series.
    if is_nested(tree_leaves(coefficients)):
        raise NotImplementedError(
            "pullback and hvp use reverse mode, which cannot run inside jet. Apply them around "
            "it, or use derivative or hessian."
        )

    def sweep(curve: Any) -> tuple[Any, Callable[[Any], Any]]:
        y, vjp = torch.func.vjp(  # type: ignore[misc]
            lambda *x: require_series(push_forward(f, x, witness, records=True)), *curve
        )
        return y, lambda y_bar: tree_map(_reverse, vjp(tree_map(_reverse, y_bar)))

    y, back = split(sweep, f, coefficients) if tie_policy.is_smooth() else sweep(coefficients)

    def pull(y_bar: Any) -> Any:
        bars, structure = tree_flatten(y_bar)
        shapes = [tuple(leaf.shape) for leaf in tree_leaves(y)]
        if structure != tree_structure(y) or [getattr(b, "shape", None) for b in bars] != shapes:
            raise ValueError(
                f"y_bar must have the structure of y, with coefficients of shapes {shapes}. "
                "Extend a constant with torch_utp.taylor(y_bar, order=)."
            )
        return back(y_bar)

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
