"""The two runs of `replaying`: on leaves of their own, with the tied factorizations cut out."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._engine.levels import OUTSIDE, current, innermost
from .._engine.value import is_inexact, map_tensors
from .._runtime import torch_private as private
from .._runtime.dispatch import has_tangent
from .._runtime.precision import in_full_precision
from .calls import FACTORIZATIONS, LENIENT, Call, operands
from .cutting import ROUNDINGS, Cut, tolerance
from .foreign.unfolding import NORMS, is_spectral_norm, unfolded
from .grouping import Grouping
from .sweeping import Graph, Unfit
from .tracking import is_mapped
from .watching import Seen

_R = TypeVar("_R")

# These would find the graph cut, or see the cotangents of the test.
_ON_THE_GRAPH = {
    *(torch.autograd.grad, torch.autograd.backward, private.make_dual, private.unpack_dual),
    *(Tensor.backward, Tensor.register_hook, Tensor.retain_grad),
}


def is_plain_autograd() -> bool:
    return current.level is OUTSIDE and not (
        private.transforms_active() or private.saving_is_hooked()
    )


def _content(x: Tensor) -> Tensor:
    """x without the wrappers of `torch.func`, of which none may hold a batch."""
    if is_mapped(x):
        raise Unfit
    return innermost(x)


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
        if self.foreign and (private.is_wrapped(x) or (private.in_dual_level() and has_tangent(x))):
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
        if func in _ON_THE_GRAPH or not is_plain_autograd():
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


class First(_Run):
    """It groups the values as `Grouping.by_value` does if `graded`, or else as `narrowed`."""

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


class Second(_Run):
    """It takes the factorizations of the first run in other bases."""

    def __init__(self, first: First) -> None:
        super().__init__(first.graph, first.inputs, first.foreign)
        self.calls = iter(first.calls)
        self.twins: dict[Cut, Cut] = {}

    def factorize(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if (tied := next(self.calls)) is None:
            return func(*args, **kwargs)
        call, cut = Call(func, args, kwargs), tied.cut
        matrix = call.matrix(cut.matrix.dtype)
        if not (matrix is cut.matrix or aside(matrix, is_close, cut.matrix)):
            raise Unfit
        twin = self.twins[cut] = aside(matrix, cut.turned)
        self.graph.add_leaves(twin.w, *twin.vectors)
        return call.result(tied.kind, twin.w, twin.vectors, tied.rest)


@in_full_precision
def aside(X: Tensor, compute: Callable[..., _R], *rest: Any) -> _R:
    """`compute(X, *rest)`, outside autograd's graph and whatever precision the program has set."""
    with torch.no_grad(), private.without_autocast():
        return compute(X, *rest)


def is_close(x: Tensor, y: Tensor) -> bool:
    """For each matrix in y. A few roundings of the largest entry of all count for nothing."""
    if torch.equal(x, y):
        return True
    scale = y.abs().amax((-2, -1) if y.ndim > 1 else (), True)
    allowed = scale * tolerance(y.dtype) + ROUNDINGS * torch.finfo(y.dtype).eps * scale.amax()
    return x.shape == y.shape and (x - y).abs().sub_(allowed).max().item() <= 0
