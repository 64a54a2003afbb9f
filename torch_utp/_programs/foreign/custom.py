"""A custom `autograd.Function` of polynomials.

Its derivative is what its backward pass says. Mostly that is the derivative of its forward pass, so
that runs on the polynomials, and a backward pass with a random cotangent w confirms it: both give
the series of d/dt ⟨w, y(t)⟩. Where they differ, or the forward pass leaves torch, y(t) is the
integral of J(x(t), y(t)) x′(t), with J the transpose of the backward pass.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..._engine.levels import anywhere, current, innermost
from ..._engine.recurrences import integral, rate
from ..._engine.table import MissingRule
from ..._engine.value import Taylor, base_point, polynomials_in, series, varies
from ..._runtime import torch_private as private
from ..._series.arithmetic import pad
from .. import tie_policy
from ..judging import Directions
from ..last_order import first_order
from ..rewinding import random_rewinder
from ..tracking import is_tracked
from . import passes
from .passes import Call, Context, among, fresh, is_number

Held = Callable[[Tensor], Tensor]


class Unfollowed(NotImplementedError):
    """Neither pass of a Function gives its series."""


class Application:
    """`function.apply(*args)` at the current level.

    `running` is as in `Call`. With `wanted`, the function's own autograd needs those cotangents.
    """

    def __init__(
        self, function: type, args: Sequence[Any], running: Any, wanted: Sequence[bool] = ()
    ) -> None:
        self.function, self.args, self.running, self.wanted = function, args, running, wanted
        self.level, self.before = current.level, [fresh(x) for x in args]
        self.D = next((x._cell.count for x in args if varies(x)), 1)
        self.tracked = [is_number(x) and _carries_derivative(x) for x in args]
        self.needs = tuple(a or varies(x) for a, x in zip(self.tracked, args, strict=True))
        self.doubt = ""

    def run(self) -> tuple[Call, list[Any], Context]:
        """The pass that ran, the results, and the context of a later backward pass."""
        is_checked = passes.current.depth == 0 and any(self.needs)
        rewind = random_rewinder(next(x.device for x in self.args if isinstance(x, Tensor)))
        call, agrees = None, True
        with self._attempt():
            if is_checked and any(self.tracked):
                agrees = self._agrees_in_general()
                rewind()
            call = self._call(self.args)
        if call is not None:
            try:
                if not is_checked or (agrees and self._agrees_along_curve(call)):
                    return call, call.outputs, call.ctx
            except Exception as error:
                self._refuse("its backward pass does not run on Taylor values", error)
            if any(map(self._is_foreign, call.extras())):
                self._require_first_order("was given tensors that are no arguments of their own")
            if self.doubt and call.extras():
                self._refuse(self.doubt)
            return self._by_rule(call, self.D)
        rewind()
        call = self._on_values()
        if call.extras():
            self._require_first_order("saves more than its arguments and results")
        return self._by_rule(call, max(self.D - 1, 1))

    def _call(self, args: Sequence[Any]) -> Call:
        needs = tuple(
            a or (i < len(self.wanted) and self.wanted[i]) for i, a in enumerate(self.needs)
        )
        return Call(self.function, args, needs, self.running)

    @contextmanager
    def _attempt(self) -> Iterator[None]:
        """An error in the block means that the forward pass cannot be followed."""
        unfollowed = self.level.unfollowed
        try:
            yield
        except Exception as error:
            if self.level.enclosing and isinstance(error, MissingRule):
                raise
            self.level.unfollowed = unfollowed
            self.doubt = f"its forward pass does not run on Taylor values ({error})"

    def _refuse(self, cause: str, error: Exception | None = None) -> NoReturn:
        raise Unfollowed(
            f"torch_utp cannot find the series of the autograd.Function {self.function.__name__}: "
            f"{cause}. Give it a rule with torch_utp.register_rule({self.function.__name__})."
        ) from error

    def _is_foreign(self, x: Any) -> bool:
        """Whether x came inside another argument. It may hold a derivative, taken at t = 0."""
        return is_number(x) and not varies(x) and among(x, private.tree_leaves(self.args))

    def _require_first_order(self, cause: str) -> None:
        if self.D + any(self.tracked) + bool(self.wanted) > 2:
            self._refuse(
                f"{self.doubt or 'its backward pass is not the derivative of its forward pass'}, "
                f"and it {cause}, so its backward pass gives only the first derivative"
            )

    def _agrees_in_general(self) -> bool:
        """To first order, in a general direction: autograd around `jet` may take any."""
        draw = Directions()
        args = [
            Taylor(torch.stack([x.detach(), draw(x)])) if needed else fresh(x)
            for x, needed in zip(self.before, self.needs, strict=True)
        ]
        slopes = _rates(args)
        call = self._call(args)
        return not any(_mismatches(call, call.outputs, slopes, 2, lambda x: x))

    def _agrees_along_curve(self, call: Call) -> bool:
        if self.D == 1:
            return True
        wrong = _mismatches(call, call.outputs, _rates(self.before), self.D, lambda x: x)
        if any(wrong) and not wrong[0]:
            if (policy := tie_policy.current.policy) and (policy.tied or policy.gaps):
                return True  # `through_ties` compares several runs, and knows that some are poor
            self.doubt = f"its two passes agree to order {wrong.index(True)} and no further"
        return not any(wrong)

    def _on_values(self) -> Call:
        def value(now: Any, x: Any, needed: bool) -> Any:
            if not is_number(x) or not (needed or private.is_wrapped(x) or varies(now)):
                return now
            x = self.level.shared(base_point(x))
            if innermost(x).shape != x.shape or type(x) is Taylor:
                self._refuse(f"{self.doubt}, nor under vmap or in a nested jet")
            return innermost(x)

        args = list(map(value, self.args, self.before, self.needs))
        with private.without_transforms(), torch.no_grad():
            args = [x if among(x, self.args) else fresh(x.detach()) for x in args]
            return self._call(args)

    def _by_rule(self, call: Call, count: int) -> tuple[Call, list[Any], Context]:
        """The results by the backward pass, which runs on series of `count` coefficients."""
        D, levels = self.D, {x._level for x in polynomials_in(self.before)}
        if self.level.enclosing or levels - {self.level}:
            self._refuse("only its backward pass gives it, and that cannot serve a nested jet")
        if passes.current.depth > self.level.count + 2:
            self._refuse("its backward pass calls it without end")
        results, rates = list(call.outputs), _rates(self.before)
        values = {i: self.level.shared(base_point(results[i])) for i in call.places}
        Y = {i: value.unsqueeze(0) for i, value in values.items()}

        def held(count: int) -> Held:
            def cut(X: Tensor) -> Taylor:
                return Taylor(pad(X[:count], max(count - len(X), 0)))

            given = {id(x): x0 for x, x0 in zip(call.args, self.before, strict=True)}
            made = {id(call.outputs[i]): i for i in call.places}

            def replaced(x: Tensor) -> Tensor:
                if id(x) in made and (id(x) not in given or among(x, call.ctx.dirty_tensors)):
                    return cut(Y[made[id(x)]])
                x = given.get(id(x), x)
                return cut(x.coefficients) if varies(x) else x

            return replaced

        def still(x: Tensor) -> Tensor:
            x = held(count)(x)
            return Taylor(x.coefficients.detach()) if type(x) is Taylor else x.detach()

        try:
            if any(self.tracked) and values:
                moves = {i: _move(x) for i, x in enumerate(self.before) if self.tracked[i]}
                for i, move in _transposed(call, values, moves, count, still).items():
                    Y[i] = Y[i] + first_order(move[:1], torch.zeros_like(Y[i], dtype=torch.bool))
            if D > 1 and values:
                kept = private.tree_leaves(vars(call.ctx))
                is_implicit = any(among(call.outputs[i], kept) for i in call.places)
                for _ in range(D - 1 if is_implicit else 1):  # each round settles one coefficient
                    for i, dY in _transposed(call, values, rates, count, held(count)).items():
                        Y[i] = integral(Y[i][0], dY[: D - 1])
            for i in call.places:
                results[i] = Taylor(Y[i]) if any(map(varies, self.before)) else Y[i][0]
            wrong = D > 1 and _mismatches(call, results, rates, count, held(count))
        except Unfollowed:
            raise
        except Exception as error:
            self._refuse("its backward pass does not run on Taylor values", error)
        if wrong and any(wrong):
            self._refuse("its backward pass is not linear in the gradient")
        for i, y in enumerate(call.outputs):
            for x, stand_in in zip(self.args, call.args, strict=True):
                if y is stand_in and among(y, call.ctx.dirty_tensors):
                    results[i] = x.copy_(results[i])
        return call, results, call.ctx.mapped(held(D))


def _carries_derivative(x: Tensor) -> bool:
    """For autograd around `jet`, or for an enclosing `jet`."""
    x = base_point(x)
    if type(x) is Taylor:
        return True
    return (torch.is_grad_enabled() or private.in_dual_level()) and is_tracked(x)


def _move(x: Tensor) -> Tensor:
    """A series of one coefficient: zero, with the derivatives that x(0) carries."""
    x = base_point(x).nan_to_num()
    return (x - x.detach()).unsqueeze(0)


def _rates(args: Sequence[Any]) -> dict[int, Tensor]:
    return {i: rate(x.coefficients) for i, x in enumerate(args) if varies(x)}


def _pairings(cotangents: Any, tangents: dict[int, Tensor], count: int) -> list[Tensor]:
    """For each tangent, the series of its entries' products with those of its cotangent."""
    return [
        series((cotangents[i].conj() * Taylor(pad(dX, count - len(dX)))).real, count)
        for i, dX in tangents.items()
        if cotangents[i] is not None
    ]


def _transposed(
    call: Call, values: dict[int, Tensor], tangents: dict[int, Tensor], count: int, held: Held
) -> dict[int, Tensor]:
    """J(t) v(t). The top coefficient of ⟨Jᵀ w, v⟩ has it as its gradient in w, in reverse order."""

    def top(W: dict[int, Tensor]) -> Tensor:
        cotangents = call.backward({i: fresh(Taylor(X)) for i, X in W.items()}, held)
        terms = [P[-1].sum() for P in _pairings(cotangents, tangents, count)]
        return sum(terms, torch.zeros((), device=next(iter(W.values())).device))

    zeros = {i: torch.zeros_like(y.expand(count, *y.shape)) for i, y in values.items()}
    return {i: dY.flip(0) for i, dY in torch.func.grad(top)(zeros).items()}


def _mismatches(
    call: Call, outputs: list[Any], tangents: dict[int, Tensor], count: int, held: Held
) -> list[bool]:
    """For each order from 1, whether the backward pass contradicts these series of the outputs."""
    orders = len(next(iter(tangents.values())))
    if not call.places:
        return [False] * orders
    draw = Directions()
    weights = {i: draw(outputs[i]) for i in call.places}
    cotangents = call.backward({i: Taylor(series(w, count)) for i, w in weights.items()}, held)
    theirs = [P[:orders] for P in _pairings(cotangents, tangents, count)]
    rates = {i: dY for i, dY in _rates(outputs).items() if i in weights}
    ours = [-P for P in _pairings(weights, rates, orders)]
    if not (parts := [P.detach().reshape(orders, -1) for P in theirs + ours]):
        return [False] * orders
    eps = max(torch.finfo(outputs[i].dtype).eps for i in call.places)
    terms = torch.cat(parts, 1)
    lost = ~terms.isfinite()
    split = sum(part.shape[1] for part in parts[: len(theirs)])
    terms = terms.masked_fill(lost, 0)
    sizes = torch.linalg.vector_norm(terms, dim=1)
    allowed = math.sqrt(eps) * sizes + 64 * eps * sizes.cummax(0).values
    wrong = (terms.sum(1).abs() > allowed) | (lost[:, split:].any(1) & ~lost[:, :split].any(1))
    return [anywhere(order) for order in wrong]
