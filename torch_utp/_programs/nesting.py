"""A nested `jet` through operators that take only one variable.

Along the line on which each variable is tₖ = aₖ τ, coefficient d of the result is a homogeneous
polynomial of degree d in the aₖ. Its coefficients are the ones wanted, and enough lines determine
them. The whole function runs on each line, since at a tie only the whole may be smooth.
"""

import itertools
import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from .. import _series
from .._engine.cells import Cell
from .._engine.levels import Level, anywhere, current
from .._engine.value import Taylor, is_inexact, wrap
from .._runtime import torch_private as private
from .._runtime.report import TieWarning, warn
from . import substitution, tie_policy
from .last_order import NO_DERIVATIVE


def along_lines(
    push_forward: Callable[..., Any],
    f: Callable[..., Any],
    coefficients: Any,
    enclosing: tuple[Level, ...],
    rewind: Callable[[], None],
) -> Any:
    """`jet(f, *coefficients)` inside the calls whose levels are `enclosing`."""
    counts = (*(level.count for level in enclosing), len(private.tree_leaves(coefficients)[0]))
    D, earlier = sum(counts) - len(counts) + 1, substitution.current.substitute
    lines, weights, misfits = _plan(counts)
    policy = tie_policy.current.policy or tie_policy.Policy(1)

    def on_line(slopes: tuple[float, ...]) -> Any:
        slope_of = dict(zip(enclosing, slopes, strict=False))

        def restricted(X: Tensor, slope: float) -> Tensor:
            """The series in τ of the polynomial with coefficients X, which may be polynomials."""
            if isinstance(X, Taylor) and X._level in slope_of:
                Y = restricted(X.coefficients, slope_of[X._level])
                terms = [_series.pad(Y[: D - j, j], j).roll(j, 0) * slope**j for j in range(len(X))]
                return torch.stack(terms).sum(0)
            return _series.pad(torch.stack([x * slope**j for j, x in enumerate(X)]), D - len(X))

        def run(*args: Any) -> Any:
            level, lifted = current.level, {}

            def substitute(func: Any, x: Tensor) -> Tensor:
                x = earlier(func, x) if earlier else x
                if isinstance(x, Taylor) and x._level in slope_of and id(x) not in lifted:
                    X = restricted(x.coefficients, slope_of[x._level])
                    lifted[id(x)] = x, wrap(Cell(_series.pad(X, level.count - D)), level)
                return lifted[id(x)][1] if id(x) in lifted else x

            with substitution.substituting(substitute):
                result = f(*args)
            return private.tree_map(
                lambda y: substitute(None, y) if isinstance(y, Tensor) else y, result
            )

        def argument(X: Tensor) -> Tensor:
            return restricted(earlier(None, X) if earlier else X, slopes[-1])

        rewind()
        first = enclosing[0]
        arguments = private.tree_map(argument, coefficients)
        return push_forward(run, arguments, first.witness, first.records, alone=True, own=True)

    def interpolate(*parts: Any) -> Any:
        if not (isinstance(parts[0], Tensor) and is_inexact(parts[0].dtype)):
            return parts[0]
        Y = torch.stack(parts, 1)
        if (policy.tied or policy.gaps) and not tie_policy.needs_no_probes() and Y.numel() > 0:
            misfit = _combined(misfits, Y.detach().flatten(0, 1)).abs().amax()
            if anywhere(misfit > torch.finfo(Y.dtype).eps ** (1 / 3) * Y.detach().abs().amax()):
                warn(NO_DERIVATIVE.format("derivative", " in several variables"), TieWarning)
        result = _combined(weights, Y.flatten(0, 1)).unflatten(0, counts)
        for level in enclosing:
            result = wrap(Cell(result), level)
        return result

    with substitution.substituting(None), tie_policy.following(policy):
        return private.tree_map(interpolate, *map(on_line, lines))


def _combined(weights: list[list[float]], Y: Tensor) -> Tensor:
    """Each row of `weights` times Y. Zero weights leave out what is not finite."""
    W = torch.tensor(weights, dtype=Y.dtype, device=Y.device)[(..., *(None,) * (Y.ndim - 1))]
    return (W * Y.masked_fill(W == 0, 0)).sum(1)


@lru_cache(maxsize=32)
def _plan(counts: tuple[int, ...]) -> tuple[list[tuple[float, ...]], Any, Any]:
    """The slopes of the lines, and two maps of the coefficients along them, by degree and line.

    One gives the coefficients in all the variables. The other gives zero if those exist.
    """
    D = sum(counts) - len(counts) + 1
    angles = [math.pi * ((k + 0.3) / (D + 1) + k) for k in range(D + 1)]
    lines: list[tuple[float, ...]] = [(1.0,)]
    for _ in counts[1:]:
        lines = [(*(a * math.cos(x) for a in line), math.sin(x)) for line in lines for x in angles]
    rows: dict[tuple[int, ...], list[float]] = {}
    misfits = []
    with private.without_transforms(), torch.device("cpu"):
        slopes = torch.tensor(lines, dtype=torch.float64)
        for d in range(D):
            powers = [p for p in itertools.product(range(d + 1), repeat=len(counts)) if sum(p) == d]
            monomials = (slopes.unsqueeze(1) ** torch.tensor(powers)).prod(-1)
            inverse, margins = (
                torch.linalg.pinv(monomials),
                (d * len(lines), (D - 1 - d) * len(lines)),
            )
            rest = torch.eye(len(lines)) - monomials @ inverse
            rows.update(
                zip(powers, torch.nn.functional.pad(inverse, margins).tolist(), strict=True)
            )
            misfits += torch.nn.functional.pad(rest, margins).tolist()
    return lines, [rows[p] for p in itertools.product(*map(range, counts))], misfits
