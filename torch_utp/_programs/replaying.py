"""Exact gradients at ties by autograd alone, for the programs that pass a test.

The program runs again on leaves of its own, with its tied factorizations cut out. Along any
direction, the true derivative is what the cotangents give in the basis that the direction picks in
each tie. So what `sweeping` finds is the gradient if it fits the cotangents in every basis. A
further run tests that in other bases, for a cotangent without a pattern.
"""

import functools
from collections.abc import Callable, Sequence
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._engine.levels import OUTSIDE, current, innermost
from .._engine.value import is_inexact, map_tensors
from .._runtime import torch_private as private
from .._runtime.dispatch import unpack
from .._runtime.precision import in_full_precision
from . import sweeping, tie_policy
from .calls import FACTORIZATIONS, LENIENT, Call, operands
from .cutting import ROUNDINGS, Cut, tolerance
from .foreign.unfolding import NORMS, is_spectral_norm, unfolded
from .grouping import Grouping
from .judging import Directions
from .last_order import with_derivative
from .sweeping import Graph, Unfit, of_leaves
from .tracking import is_mapped
from .watching import Seen

_R = TypeVar("_R")

MOST_RESULTS = 4  # each is tested by itself, and for more Taylor arithmetic is quicker
_NARROWEST = 0.1  # a share of the usual bound of a near tie, below which it shrinks no more

# These would find the graph cut, or see the cotangents of the test.
_ON_THE_GRAPH = {
    *(torch.autograd.grad, torch.autograd.backward, private.make_dual, private.unpack_dual),
    *(Tensor.backward, Tensor.register_hook, Tensor.retain_grad),
}


def _is_plain_autograd() -> bool:
    return current.level is OUTSIDE and not (
        private.transforms_active() or private.saving_is_hooked()
    )


def _content(x: Tensor) -> Tensor:
    """x without the wrappers of `torch.func`, of which none may hold a batch."""
    if is_mapped(x):
        raise Unfit
    return innermost(x)


def _has_tangent(x: Tensor) -> bool:
    return private.in_dual_level() and not x.is_inference() and unpack(x)[1] is not None


class _Tied(NamedTuple):
    """What the first run has learnt of a call that meets a tie."""

    cut: Cut
    grouping: Grouping
    kind: Any  # the type of its result
    rest: Tensor | None  # a leaf for the columns of a full SVD that belong to no value


class _Run(TorchFunctionMode):
    """A run on leaves of its own. Subclasses say what becomes of a factorization.

    With `foreign`, the caller is in forward mode or under `torch.func`, and the run is not.
    """

    def __init__(
        self, graph: Graph, inputs: dict[int, tuple[Tensor, Tensor]], foreign: bool
    ) -> None:
        super().__init__()
        self.foreign = foreign
        self.graph, self.inputs = graph, inputs  # each input with the leaf in its place
        self.start = private.next_node_number()

    def results(self, f: Callable[[], Any]) -> list[Any]:
        with self:
            result = f()
        leaves = [result] if isinstance(result, Tensor) else private.tree_leaves(result)
        return [self.own(y) if isinstance(y, Tensor) else y for y in leaves]

    def own(self, x: Tensor) -> Tensor:
        """x if this run has made it, and otherwise a leaf."""
        if self.foreign and (private.is_wrapped(x) or _has_tangent(x)):
            if not is_inexact(x.dtype):
                return _content(x)
        elif not x.requires_grad or id(x) in self.graph.bits or self._has_made(x):
            return x
        if id(x) not in self.inputs:
            if not private.all_plain([content := _content(x)]):
                raise Unfit
            leaf = content.detach().clone().requires_grad_()  # the program may write to it
            self.inputs[id(x)] = x, leaf
            self.graph.add_leaves(leaf)
        return self.inputs[id(x)][1]

    def _has_made(self, x: Tensor) -> bool:
        return (node := x.grad_fn) is not None and private.number_of_node(node) >= self.start

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _ON_THE_GRAPH or not _is_plain_autograd():
            raise Unfit
        if self.foreign and not torch.is_grad_enabled():  # it may hide a tangent from the graph
            raise Unfit
        if func in NORMS and is_spectral_norm(func, args, kwargs or {}):
            with self:
                return unfolded(func, *args, **(kwargs or {}))
        args = [map_tensors(self.own, x) for x in args]
        kwargs = {name: map_tensors(self.own, x) for name, x in kwargs.items()} if kwargs else {}
        watched = func in FACTORIZATIONS and torch.is_grad_enabled()
        if not (watched and any(A.requires_grad and A.numel() for A in operands(args, kwargs))):
            return func(*args, **kwargs)
        with private.without_autocast():
            result = self.factorize(LENIENT.get(func, func), args, kwargs)
        if func not in LENIENT:
            return result
        with torch.no_grad():
            status = func(*args, **kwargs)
        parts = result if isinstance(result, tuple) else (result,)
        return status._make((*parts, *status[len(parts) :]))

    def factorize(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError


class _First(_Run):
    def __init__(self, seen: Seen, foreign: bool, graded: bool, narrowing: float) -> None:
        super().__init__(Graph(), {}, foreign)
        self.seen, self.graded, self.narrowing = seen, graded, narrowing
        self.calls: list[_Tied | None] = []

    def factorize(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        call = Call(func, args, kwargs)
        complete = not call.with_vectors and call.subset is None
        known = complete and self.seen.answers(func, args, kwargs)
        whole = map_tensors(_content, self.seen.result) if known else call.whole()
        w, rtol = whole[-2].detach(), kwargs.get("rtol")
        grouping = Grouping.by_matrix(w, call.operands[0], call.singular, rtol)
        if not (known or grouping.links.any()):
            self.calls.append(None)
            return whole if complete else func(*args, **kwargs)
        if not call.has_vectors():
            raise Unfit
        matrix = call.matrix(whole[-1].dtype)
        vectors, rest = call.vectors(whole)
        if self.graded and rtol is None:
            grouping = grouping.by_value(vectors)
        elif self.narrowing < 1 and rtol is None:
            grouping = grouping.narrowed(self.narrowing)
        cut = grouping.cut(matrix, vectors)
        self.graph.add_cut(cut)
        if rest is not None:
            self.graph.add_leaves(rest.requires_grad_())
        self.calls.append(_Tied(cut, grouping, type(whole), rest))
        return call.result(type(whole), cut.w, cut.vectors, rest)


class _Second(_Run):
    """It takes the factorizations of the first run in other bases."""

    def __init__(self, first: _First) -> None:
        super().__init__(first.graph, first.inputs, first.foreign)
        self.calls = iter(first.calls)
        self.twins: dict[Cut, Cut] = {}

    def factorize(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if (tied := next(self.calls)) is None:
            return func(*args, **kwargs)
        call, cut = Call(func, args, kwargs), tied.cut
        matrix = call.matrix(cut.matrix.dtype)
        if not (matrix is cut.matrix or _aside(matrix, _is_close, cut.matrix)):
            raise Unfit
        twin = self.twins[cut] = _aside(matrix, cut.turned)
        self.graph.add_leaves(twin.w, *twin.vectors)
        return call.result(tied.kind, twin.w, twin.vectors, tied.rest)


@in_full_precision
def _aside(X: Tensor, compute: Callable[..., _R], *rest: Any) -> _R:
    """`compute(X, *rest)`, outside autograd's graph and whatever precision the program has set."""
    with torch.no_grad(), private.without_autocast():
        return compute(X, *rest)


def _is_close(x: Tensor, y: Tensor) -> bool:
    """For each matrix in y. A few roundings of the largest entry of all count for nothing."""
    if torch.equal(x, y):
        return True
    scale = y.abs().amax((-2, -1) if y.ndim > 1 else (), True)
    allowed = scale * tolerance(y.dtype) + ROUNDINGS * torch.finfo(y.dtype).eps * scale.amax()
    return x.shape == y.shape and (x - y).abs().sub_(allowed).max().item() <= 0


@functools.lru_cache(maxsize=64)
def _small_cotangent(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return Directions()(torch.empty(shape, dtype=dtype, device=device))


class _Trial:
    """What the first run gives for one result y, and a cotangent without a pattern."""

    def __init__(self, y: Tensor, run: _First) -> None:
        self.layers, bits = run.graph.route(y)
        cuts = {cut for layer in self.layers for cut in layer}
        self.tied = [call for call in run.calls if call and call.cut in cuts]
        used = [pair for pair in run.inputs.values() if run.graph.bits[id(pair[1])] & bits]
        self.inputs, self.leaves = [x for x, _ in used], [leaf for _, leaf in used]
        small = y.numel() < 1000
        self.y_bar = _small_cotangent(y.shape, y.dtype, y.device) if small else Directions()(y)
        self.pullback = sweeping.Pullback(y, self.layers, self.leaves)
        self.bars, self.A_bars = self.pullback.to_matrices(self.y_bar)
        for cut, grouping, _, _ in self.tied:
            if grouping.is_fine and not cut.may_divide_outside(*self._of(cut)):
                raise Unfit

    def _of(self, cut: Cut) -> tuple[Tensor, list[Tensor]]:
        return self.A_bars[cut], of_leaves(self.bars, cut.vectors)

    def test(self, y: Tensor, twins: dict[Cut, Cut]) -> bool:
        """Raises `Unfit` unless the second run, whose result is y, agrees.

        Returns False if plain autograd is as good, for that has higher derivatives too.
        """
        if not self.tied:
            return False
        later = [(twins[cut].matrix, self.A_bars[cut]) for cuts in self.layers[1:] for cut in cuts]
        parts = {cut: [twins[cut].w, *twins[cut].vectors] for cut in self.A_bars}
        rests = [call.rest for call in self.tied if call.rest is not None]
        leaves = [*self.leaves, *rests, *(X for own in parts.values() for X in own)]
        bars = sweeping.gradients([(y, self.y_bar), *later], leaves)
        for cut, own in parts.items():
            w_bar, *V_bars = of_leaves(bars, own)
            if not twins[cut].fits(self.A_bars[cut], w_bar, V_bars):
                raise Unfit
        direct = [x for x in self.leaves if id(x) in bars or id(x) in self.bars]
        agree = all(map(_is_close, of_leaves(bars, direct), of_leaves(self.bars, direct)))
        if not agree or any(bar.any() for bar in of_leaves(bars, rests)):
            raise Unfit
        return not all(
            grouping.is_apart() and cut.may_divide_inside(*self._of(cut))
            for cut, grouping, _, _ in self.tied
        )


class _Derivative:
    """A `Pullback` for the caller, whose transforms may be running."""

    def __init__(self, pullback: sweeping.Pullback) -> None:
        self.pullback = pullback

    def pull(self, y_bar: Tensor) -> list[Tensor]:
        return self._run(lambda bar: self.pullback(bar[0]), [y_bar])

    def push(self, tangents: Sequence[Tensor | None]) -> Tensor:
        return self._run(self.pullback.transposed, tangents)

    def _run(self, sweep: Callable[[Any], _R], given: Sequence[Tensor | None]) -> _R:
        """Operators are quicker without the transforms, which only a batch needs."""
        present = [x for x in given if x is not None]
        if not any(map(private.is_wrapped, present)) or any(map(is_mapped, present)):
            return _aside(self.pullback.y, lambda _: sweep(given))
        with private.with_layers([]):
            contents = [x if x is None else innermost(x).detach() for x in given]
            return _aside(self.pullback.y, lambda _: sweep(contents))


def _trials(
    f: Callable[[], Any], first: _First, places: list[int], rewind: Callable[[], None]
) -> dict[int, _Trial]:
    """Those of the results at `places` that plain autograd would get wrong."""
    rewind()
    results = first.results(f)
    if not any(first.calls):
        raise Unfit
    trials = {k: _aside(results[k], _Trial, first) for k in places if results[k].requires_grad}
    rewind()
    second = _Second(first)
    results = second.results(f)
    return {k: trial for k, trial in trials.items() if _aside(results[k], trial.test, second.twins)}


def _first_fit(
    f: Callable[[], Any], places: list[int], seen: Seen, foreign: bool, rewind: Callable[[], None]
) -> dict[int, _Trial] | None:
    """The trials with the first grouping of the values under which `f` passes."""
    graded, narrowing = True, 1.0
    while True:
        first = _First(seen, foreign, graded, narrowing)
        try:
            return _trials(f, first, places, rewind)
        # An operator may lack a second derivative, or the test may have left its domain.
        except (Unfit, Exception):
            groupings = [call.grouping for call in first.calls if call]
        if not (graded and any(grouping.graded for grouping in groupings)):
            if narrowing < _NARROWEST or not any(x.can_narrow() for x in groupings):
                return None
            narrowing /= 4
        graded = False


def replay(
    f: Callable[[], Any], leaves: list[Any], seen: Seen, rewind: Callable[[], None]
) -> list[Any] | None:
    """The `leaves` of what `f` has returned, with exact derivatives. None if `f` fails the test."""
    foreign = private.transforms_active() or private.in_dual_level()
    places = [
        k
        for k, y in enumerate(leaves)
        if isinstance(y, Tensor)
        and y.numel()
        and (y.requires_grad or (foreign and is_inexact(y.dtype)))
    ]
    if not 0 < len(places) <= MOST_RESULTS or any(is_mapped(leaves[k]) for k in places):
        return None
    with (
        private.with_layers([]) if foreign else nullcontext(),
        torch.enable_grad(),
        tie_policy.following(tie_policy.Policy(1, smooth=True)),
    ):
        trials = _first_fit(f, places, seen, foreign, rewind) if _is_plain_autograd() else None
    if trials is None:
        return None
    with suppress(RuntimeError):  # forward mode needs a third derivative of each operator
        return [
            with_derivative(y, trials[k].inputs, _Derivative(trials[k].pullback))
            if k in trials
            else y
            for k, y in enumerate(leaves)
        ]
    return None
