"""`capture`: a function, with the Taylor arithmetic inside it, as a graph of plain operators."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx, nn

from .._engine.levels import current
from .._engine.value import Taylor, is_inexact
from .._runtime import torch_private as private
from .._runtime.guard import unless
from .._runtime.torch_private import tree_flatten, tree_leaves, tree_map, tree_unflatten
from .recording import Recorder
from .transform import is_nested, uncompiled

_NUMBERS = (bool, int, float, complex, str, type(None))
_SPECIAL_POINT = (
    "torch_utp.capture: this call needs a step that the example did not take, such as for tied "
    "eigenvalues, a norm at zero, or a weight that is not positive definite. Call the function "
    "itself here."
)


class Captured(nn.Module):
    """What `capture` returns. `program` is the `torch.fx.GraphModule` on the tensors of a call."""

    def __init__(self, program: fx.GraphModule, example: Any, places: Any) -> None:
        super().__init__()
        self.program, self._places = program, places
        self._layout = tree_map(lambda _: 0, example)
        self._kinds = [_kind(x) for x in tree_leaves(example)]

    def forward(self, *args: Any) -> Any:
        leaves = None
        if tree_map(lambda _: 0, args) == self._layout:
            leaves = tree_leaves(tree_map(lambda _, x: x, self._layout, args))  # in its order
        if leaves is None or [_kind(x) for x in leaves] != self._kinds:
            raise ValueError(
                f"The function was captured for the arguments {self._kinds}. Their structure, "
                "shapes, dtypes, devices and numbers must stay. Capture it again for others."
            )
        results = self.program(*[x.contiguous() for x in leaves if isinstance(x, Tensor)])
        return tree_map(lambda place: results[place], self._places)


def _kind(x: Any) -> Any:
    return (tuple(x.shape), x.dtype, x.device) if isinstance(x, Tensor) else x


@uncompiled
def capture(fn: Callable[..., Any], *example_args: Any) -> nn.Module:
    """A module that does what `fn` does, `jet` and the drivers included, in plain operators.

    `fn` runs once, on copies of `example_args`. The module takes arguments of the same structure,
    shapes, dtypes and devices, and holds the very parameters and other tensors that `fn` read. It
    trains, compiles with `fullgraph=True`, and exports.

    Raises:
        RuntimeError: The control flow of `fn` depended on the values of a tensor.
    """
    if not callable(fn):
        raise TypeError("capture needs a function or a module, and then examples of its arguments.")
    leaves, structure = tree_flatten(example_args)
    _check_leaves(leaves, "take")
    if is_nested(leaves) or private.transforms_active() or current.decide is not None:
        raise RuntimeError("Call capture outside jet, torch.func transforms and capture itself.")
    recorder = Recorder()
    with torch.inference_mode(False), torch.enable_grad():
        copies = [_copy(x) if isinstance(x, Tensor) else x for x in leaves]
        tensors = [x for x in copies if isinstance(x, Tensor)]
        versions = list(map(private.version_of, tensors))
        for x in tensors:
            recorder.add_argument(x)
        current.decide = recorder.decide
        try:
            with recorder, recorder.watcher:
                results, layout = tree_flatten(fn(*tree_unflatten(copies, structure)))
                _check_leaves(results, "return")
                results = _guarded(results, recorder.doubts)
        finally:
            current.decide = None
    if versions != list(map(private.version_of, tensors)):
        raise RuntimeError("capture needs a function that leaves its arguments as they are.")
    graph = recorder.graph
    graph.output(tuple(recorder.node_of(y) if isinstance(y, Tensor) else y for y in results))
    # Batch norm updates its statistics, although its schema does not say so.
    graph.eliminate_dead_code(lambda node: node.is_impure() or "batch_norm" in str(node.target))
    places = tree_unflatten(range(len(results)), layout)
    return Captured(fx.GraphModule(recorder.held, graph), example_args, places)


def _check_leaves(leaves: list[Any], verb: str) -> None:
    for x in leaves:
        is_dense = isinstance(x, Tensor) and x.layout == torch.strided and type(x) is not Taylor
        if not (is_dense or isinstance(x, _NUMBERS)):
            raise TypeError(
                f"A captured function can {verb} dense tensors, numbers and strings, and tuples, "
                f"lists and dicts of them, but not this {type(x).__name__}."
            )


def _copy(x: Tensor) -> Tensor:
    """It requires grad, which shows where a gradient would flow."""
    leaf = x.detach().clone(memory_format=torch.contiguous_format)
    return leaf.requires_grad_(is_inexact(x.dtype)).clone()


def _guarded(results: list[Any], doubts: list[Tensor]) -> list[Any]:
    """The results, behind an operator that raises where the recorded branches do not hold."""
    if not doubts:
        return results
    failed = torch.stack([doubt.to(doubts[0].device) for doubt in doubts]).any()
    zero = failed.new_zeros(1, 1, 1, dtype=torch.float32)
    never = unless(failed, _SPECIAL_POINT, zero).isnan().squeeze()
    return [y.masked_fill(never.to(y.device), 0) if isinstance(y, Tensor) else y for y in results]
