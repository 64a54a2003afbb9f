"""The runs of `replaying`: on leaves of their own, with the tied factorizations cut out."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._engine.levels import OUTSIDE, current, in_custom_function, innermost
from ..._engine.peeling import wrapped
from ..._engine.value import is_inexact, map_tensors
from ..._runtime import torch_private as private
from ..._runtime.dispatch import has_tangent
from ..._runtime.precision import in_full_precision
from ..arrays import largest, leaf, light
from ..batches import Sizes, differentiating_level, spread, unwrapped
from ..calls import FACTORIZATIONS, LENIENT, Call, operands
from ..foreign.unfolding import NORMS, is_spectral_norm, unfolded
from ..tie_policy import ROUNDINGS
from ..watching import Seen
from .cutting import Cut, tolerance
from .grouping import Grouping
from .sweeping import Graph, Unfit
from .taping import Tape

_R = TypeVar("_R")

# These would find the graph cut, or see the cotangents of the test.
_ON_THE_GRAPH = {
    *(torch.autograd.grad, torch.autograd.backward, private.make_dual, private.unpack_dual),
    *(Tensor.backward, Tensor.register_hook, Tensor.retain_grad),
}


def is_plain_autograd(depth: int) -> bool:
    """Beneath `depth` calls of `vmap`."""
    is_outside = current.level is OUTSIDE and private.count_layers() == depth
    return is_outside and not private.saving_is_hooked()


class Setting(NamedTuple):
    """How the caller differentiates."""

    foreign: bool  # whether in forward mode or under `torch.func`. The runs leave both.
    sizes: Sizes  # of the `vmap`s that batch a result. The runs stay inside them.


class Input(NamedTuple):
    given: Tensor
    leaf: Tensor  # in its place
    sizes: Sizes  # of the batches that are its first axes
    item: Tensor  # the leaf as the program sees it


class _Tied(NamedTuple):
    """What the first run has learnt of a call that meets a tie."""

    cut: Cut
    grouping: Grouping
    kind: Any  # the type of its result
    rest: Tensor | None  # a leaf for the columns of a full SVD that belong to no value


class Known(NamedTuple):
    """What the first run finds, and the later ones take over."""

    setting: Setting
    graph: Graph
    inputs: dict[int, Input]  # by the id of the given tensor
    calls: list[_Tied | None]


class _Run(TorchFunctionMode):
    """A run on leaves of its own. Subclasses say what becomes of a factorization."""

    tape: Tape | None = None

    def __init__(self, known: Known) -> None:
        self.known, self.graph, self.inputs = known, known.graph, known.inputs
        self.foreign, self.sizes = known.setting
        self.depth = max(self.sizes, default=0)
        self.start, self.in_function = private.next_node_number(), in_custom_function()

    def results(self, f: Callable[[], Any], places: Iterable[int]) -> list[Tensor]:
        """The leaves of the result at these places, with the batches as axes."""
        with self:
            result = f()
        leaves = private.tree_leaves(result)
        return [spread(self.own(leaves[k]), self.sizes) for k in places]

    def own(self, x: Tensor) -> Tensor:
        """x if this run has made it, and otherwise a leaf."""
        content, level = x, None
        if self.foreign:
            content, level = innermost(x), differentiating_level(x)
            if level is None and private.in_dual_level() and has_tangent(content):
                level = 0
            if level is None and private.transform_level(x) > self.depth:
                raise Unfit
        if level is None and (not content.requires_grad or self._has_made(content)):
            return x
        if in_custom_function() != self.in_function:  # its backward pass may add to x.grad
            raise Unfit
        if id(x) not in self.inputs:
            content, sizes = unwrapped(x)
            if sizes.keys() - self.sizes.keys() or not private.all_plain([content], True):
                raise Unfit
            if not is_inexact(x.dtype):
                return wrapped(content, sizes)
            copy = content.detach().clone()  # the program may write to it
            if level and self.sizes:  # each item of an enclosing vmap needs its own derivative
                item = wrapped(copy, sizes)
                sizes = {k: n for k, n in self.sizes.items() if k in sizes or k < level}
                copy = spread(item, sizes)
            with private.OuterLayers():
                self.graph.add_leaves(copy := leaf(copy) if sizes else copy.requires_grad_())
            self.inputs[id(x)] = Input(x, copy, sizes, wrapped(copy, sizes))
        return self.inputs[id(x)].item

    def _has_made(self, x: Tensor) -> bool:
        if (node := x.grad_fn) is None:
            return id(x) in self.graph.bits
        return bool(private.number_of_node(node) >= self.start)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _ON_THE_GRAPH or not is_plain_autograd(self.depth):
            raise Unfit
        if self.foreign and not torch.is_grad_enabled():  # it may hide a tangent from the graph
            raise Unfit
        if in_custom_function() != self.in_function and torch.is_grad_enabled():
            raise Unfit  # a Function builds a graph of its own, which our leaves would break
        if func in NORMS and is_spectral_norm(func, args, kwargs or {}):
            with self:
                return unfolded(func, *args, **(kwargs or {}))
        own, tape = self.own, self.tape
        args = [own(x) if isinstance(x, Tensor) else map_tensors(own, x) for x in args]
        kwargs = {name: map_tensors(own, x) for name, x in kwargs.items()} if kwargs else {}
        if tape:
            tape.read((*args, *kwargs.values()))
        watched = func in FACTORIZATIONS and torch.is_grad_enabled()
        if watched and any(
            innermost(A).requires_grad and A.numel() for A in operands(args, kwargs)
        ):
            result = self._with_status(func, args, kwargs)
        else:
            result = func(*args, **kwargs)
        if tape:
            tape.add(func, args, kwargs, result)
        return result

    def _with_status(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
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


def _result(call: Call, tied: _Tied, cut: Cut, sizes: Sizes) -> Any:
    w, *vectors = (wrapped(X, sizes) for X in (cut.w, *cut.vectors))
    rest = tied.rest if tied.rest is None else wrapped(tied.rest, sizes)
    return call.result(tied.kind, w, vectors, rest)


class First(_Run):
    """It groups the values as `Grouping.by_value` does if `graded`, or else as `narrowed`."""

    def __init__(self, seen: Seen, setting: Setting, graded: bool, narrowing: float) -> None:
        super().__init__(Known(setting, Graph(), {}, []))
        self.seen, self.graded, self.narrowing = seen, graded, narrowing
        self.calls = self.known.calls

    def factorize(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        call = Call(func, args, kwargs)
        complete = not call.with_vectors and call.subset is None
        known = complete and self.seen.answers(func, args, kwargs)
        whole = self.seen.result if known else call.whole()
        if known and self.foreign:
            whole = map_tensors(lambda X: wrapped(*unwrapped(X)), whole)
        (w, sizes), rtol = unwrapped(whole[-2]), kwargs.get("rtol")
        A = spread(call.operands[0], sizes)
        with private.OuterLayers():
            grouping = Grouping.by_matrix(w, A, call.singular, rtol, not call.with_vectors)
        if not (known or grouping.links.any()):
            self.calls.append(None)
            return whole if complete else func(*args, **kwargs)
        if not call.has_vectors():
            raise Unfit
        matrix = spread(call.matrix(whole[-1].dtype), sizes)
        vectors, rest = call.vectors(whole)
        with private.OuterLayers():
            vectors = [spread(V, sizes) for V in vectors]
            if self.graded and rtol is None:
                grouping = grouping.by_value(vectors)
            elif self.narrowing < 1 and rtol is None:
                grouping = grouping.narrowed(self.narrowing)
            cut = grouping.cut(matrix, vectors)
            self.graph.add_cut(cut)
            if rest is not None:
                self.graph.add_leaves(rest := leaf(spread(rest, sizes)))
        self.calls.append(tied := _Tied(cut, grouping, type(whole), rest))
        return _result(call, tied, cut, sizes)


class Second(_Run):
    """It takes the factorizations of the first run in other bases, and `shakes` them if told."""

    def __init__(self, known: Known, shakes: bool) -> None:
        super().__init__(known)
        self.calls, self.shakes = iter(known.calls), shakes
        self.twins: dict[Cut, Cut] = {}

    def factorize(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if (tied := next(self.calls)) is None:
            return func(*args, **kwargs)
        call, cut = Call(func, args, kwargs), tied.cut
        matrix, sizes = unwrapped(call.matrix(cut.matrix.dtype))
        with private.OuterLayers():
            if not (matrix is cut.matrix or self.shakes or aside(matrix, is_close, cut.matrix)):
                raise Unfit
            twin = self.twins[cut] = aside(matrix, cut.turned, self.shakes)
        self.graph.add_leaves(twin.w, *twin.vectors)
        return _result(call, tied, twin, sizes)


@in_full_precision
def aside(X: Tensor, compute: Callable[..., _R], *rest: Any) -> _R:
    """`compute(X, *rest)`, outside autograd's graph and whatever precision the program has set."""
    with torch.set_grad_enabled(False), private.without_autocast(), np.errstate(all="ignore"):
        return compute(X, *rest)


def is_close(X: Tensor, Y: Tensor, floor: float = 0, noise: Tensor | None = None) -> bool:
    """For each matrix in Y. A few roundings of the largest entry of all count for nothing."""
    if torch.equal(X, Y):
        return True
    if X.shape != Y.shape:
        return False
    x, y = (light(Z, Y) for Z in (X, Y))
    axes = (-2, -1) if y.ndim > 1 else tuple(range(y.ndim))
    scale = largest(y, axes)
    floor += ROUNDINGS * torch.finfo(Y.dtype).eps * scale.max()
    allowed = tolerance(Y.dtype) * scale
    if noise is not None:
        allowed = allowed + largest(light(noise, Y), axes)
    return bool((abs(x - y) - allowed).max() <= floor)
