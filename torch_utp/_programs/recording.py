"""Recording one run of a function as a graph of operators.

The recorder sits below autograd and `torch.func`, so it sees what they compute, and nothing of
Taylor arithmetic but its plain operators. Autograd is to differentiate the graph as it would the
run. But it also calls `detach` on tensors that it saves, and gives them their history back. So a
`detach` counts only if its result is still a leaf where it is used.
"""

import operator
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from .._engine.aliasing import has_tag
from .._engine.levels import current, in_custom_function, innermost
from .._engine.value import Taylor
from .._runtime import torch_private as private
from .._runtime.torch_private import OpOverload, tree_leaves, tree_map

_aten = torch.ops.aten
_READERS = {Tensor.tolist, Tensor.numpy, Tensor.__array__, Tensor.__dlpack__}
_CONSTRUCTORS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor}
_AUTOGRAD = {Tensor.backward, torch.autograd.backward, Tensor.register_hook, Tensor.detach_}


def _refuse(what: str, remedy: str) -> NoReturn:
    raise RuntimeError(f"capture cannot record {what}. {remedy}")


def _refuse_values(name: Any) -> NoReturn:
    _refuse(
        f"control flow, a shape or a number that depends on the values of a tensor ({name})",
        "Select with torch.where, index with integers, and build tensors with torch.stack. The "
        "drivers themselves depend on values at a tie, so give an example that has none.",
    )


@dataclass
class _Entry:
    node: fx.Node
    awaits_detach: bool = False


class Recorder(private.DispatchMode):
    """Within its context, adds each operator to `graph`."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.held: dict[str, Tensor] = {}  # the graph's attributes
        self.doubts: list[Tensor] = []  # conditions that the run took to be false
        self.watcher = _Watcher(self)
        self._entries = WeakIdKeyDictionary()
        self._memory = WeakIdKeyDictionary()  # of results: whether it can differ in another run
        self._random = {torch.device("cpu"): _random_state(torch.device("cpu"))}

    def add_argument(self, x: Tensor) -> None:
        self._enter(x, self.graph.placeholder(f"x{len(self.graph.nodes)}"), True)

    def can_change(self, x: Tensor) -> bool:
        return x.layout != torch.strided or bool(self._memory.get(x.untyped_storage(), True))

    def decide(self, mask: Tensor) -> bool:
        """`anywhere`. The branch for a mask that is set somewhere serves all other items too."""
        with private.without_transforms():
            found = mask.any()
            with private.without_torch_dispatch():
                is_set = bool(found)
        if not is_set and self.can_change(mask):
            self.doubts.append(found)
        return is_set

    def node_of(self, x: Tensor) -> fx.Node:
        entry = self._entry(x)
        if entry.awaits_detach and x.is_leaf:
            entry.node, entry.awaits_detach = self._detached(entry.node), False
        is_frozen = isinstance(x, torch.nn.Parameter) and not x.requires_grad
        return self._detached(entry.node) if is_frozen else entry.node

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        for cls in types:
            if cls.__torch_dispatch__ is not Tensor.__torch_dispatch__:
                # A rule turns torch's functions on again, and then runs under both modes.
                with self, self.watcher, private.without_torch_function():
                    return cls.__torch_dispatch__(op, types, args, kwargs)
        if op is _aten.lift_fresh.default:  # from torch.tensor: each call needs its own copy
            node = self.graph.call_function(_aten.clone.default, (self._hold(args[0].clone()),))
            self._enter(args[0], node, False)
            return args[0]
        tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
        is_own = op.namespace == "torch_utp"
        tracked = any(x.requires_grad for x in tensors)
        if tracked and in_custom_function() and not is_own:
            _refuse(
                "the backward pass of a custom autograd.Function",
                "Write it with operators, or register it with torch.library.custom_op.",
            )
        changes = any(map(self.can_change, tensors))
        if changes and _reads_values(op, args, kwargs):
            _refuse_values(op.overloadpacket)
        if op is _aten.detach.default:
            entry, result = self._entry(args[0]), op(*args)
            matters = tracked or entry.awaits_detach or isinstance(args[0], torch.nn.Parameter)
            self._entries[result] = _Entry(entry.node, matters)
            return result

        # Our operators have autograd's derivatives, though they run inside a Function.
        is_cut = not (torch.is_grad_enabled() or (is_own and in_custom_function()))
        is_cut = is_cut and not has_tag(op, "inplace_view")

        def argument(x: Any) -> Any:
            if isinstance(x, torch.Generator):
                _refuse("a draw from a torch.Generator", "Pass the random numbers as an argument.")
            if not isinstance(x, Tensor):
                return x
            return (
                self._detached(self.node_of(x)) if is_cut and x.requires_grad else self.node_of(x)
            )

        node = self.graph.call_function(op, *tree_map(argument, (args, kwargs)))
        is_random = has_tag(op, "nondeterministic_seeded")
        result = self._run(op, args, kwargs, tensors, is_random)
        for index, y in enumerate(result if isinstance(result, (tuple, list)) else [result]):
            if not isinstance(y, Tensor):
                continue
            if y in self._entries and y.layout == torch.strided:  # an operator in place
                self._memory[y.untyped_storage()] = changes or is_random
                continue
            part = (
                node if y is result else self.graph.call_function(operator.getitem, (node, index))
            )
            self._enter(y, part, changes or is_random)
        return result

    def _run(self, op: Any, args: Any, kwargs: Any, tensors: list[Tensor], is_random: bool) -> Any:
        device = kwargs.get("device") or (tensors[0].device if tensors else torch.device("cpu"))
        if is_random and self._random.get(device, state := _random_state(device)) != state:
            _refuse(
                "a function that seeds its random numbers, or that a driver runs twice with the "
                "same ones",
                "Raise chunk_size, or pass the random numbers as an argument.",
            )
        decide, current.decide = current.decide, None  # an operator decides anew at each call
        try:
            return op(*args, **kwargs)
        finally:
            current.decide = decide
            if is_random:
                self._random[device] = _random_state(device)

    def _enter(self, x: Tensor, node: fx.Node, changes: bool) -> None:
        self._entries[x] = _Entry(node)
        if x.layout == torch.strided:
            self._memory[x.untyped_storage()] = changes

    def _entry(self, x: Tensor) -> _Entry:
        if x not in self._entries:
            if not x.is_leaf:
                _refuse(
                    "a tensor that was computed from parameters outside the function",
                    "Compute it inside, pass it as an argument, or detach it.",
                )
            self._entries[x] = _Entry(self._hold(x))
        return self._entries[x]

    def _hold(self, x: Tensor) -> fx.Node:
        name = f"{'parameter' if isinstance(x, torch.nn.Parameter) else 'tensor'}{len(self.held)}"
        self.held[name] = x
        return self.graph.create_node("get_attr", name)

    def _detached(self, node: fx.Node) -> fx.Node:
        return self.graph.call_function(_aten.detach.default, (node,))


def _reads_values(op: OpOverload, args: Any, kwargs: dict[str, Any]) -> bool:
    if op is _aten.index.Tensor:
        return any(i is not None and i.dtype in (torch.bool, torch.uint8) for i in args[1])
    if kwargs.get("output_size") is not None:  # of repeat_interleave
        return False
    return has_tag(op, "data_dependent_output") or has_tag(op, "dynamic_output_shape")


def _random_state(device: torch.device) -> bytes:
    with private.without_transforms():
        if device.type in ("cpu", "meta"):
            return torch.get_rng_state().numpy().tobytes()
        return bytes(torch.get_device_module(device).get_rng_state(device).numpy())


class _Watcher(TorchFunctionMode):
    """Catches the ways to read a tensor that call no operator."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if Taylor in types and private.subclass_functions_enabled():
            with self:  # for what the rule reads
                return Taylor.__torch_function__(func, types, args, kwargs)
        if func in _AUTOGRAD:
            _refuse(f"a call of {func.__name__}", "Use torch.autograd.grad, and x = x.detach().")
        read = args[:1] if func in _READERS else ()
        if func in _CONSTRUCTORS:
            read = tree_leaves([x for x in args if isinstance(x, (tuple, list))])
        if any(isinstance(x, Tensor) and self.recorder.can_change(innermost(x)) for x in read):
            _refuse_values(func.__name__)
        return func(*args, **(kwargs or {}))
