"""Every private interface of torch that the package uses. A test keeps them out of other files.

Each is here because no public one does its job, or does it fast enough for the path of a small
call. One that a release of torch lacks raises when it is used, so it disables only what needs it.
`_runtime/compatibility.py` checks that they still behave as they did.
"""

import contextlib
import functools
import importlib
import operator
import sys
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd import forward_ad

TESTED = ("2.13", "2.14", "2.15", "2.16")


def is_tested() -> bool:
    """Whether the tests have run on this release. They have not on its previews."""
    release, _, patch = torch.__version__.partition("+")[0].rpartition(".")
    return release in TESTED and patch.isdigit()


class IncompatibleTorch(RuntimeError):
    """This release of torch has changed something that the package relies on."""

    @classmethod
    def because(cls, cause: str) -> "IncompatibleTorch":
        return cls(
            f"torch_utp does not work with torch {torch.__version__} here: {cause}. Upgrade "
            f"torch_utp, or install a torch from {TESTED[0]} to {TESTED[-1]}, on which it is "
            f"tested: pip install 'torch=={TESTED[-1]}.*'."
        )


class _Missing(type):
    """Stands in for a function, a class or a table. It may be named, but not used."""

    def _refuse(cls, *args: Any, **kwargs: Any) -> NoReturn:
        raise IncompatibleTorch.because(f"{cls.__name__} is missing")

    __call__ = __instancecheck__ = __getitem__ = __setitem__ = _refuse


def _find(path: str, module: str = "torch") -> Any:
    try:
        return operator.attrgetter(path)(importlib.import_module(module))
    except (ImportError, AttributeError):
        return _Missing(f"{module}.{path}", (), {})


# Autograd, in both modes

SingleLevelFunction = _find("_SingleLevelFunction", "torch.autograd.function")
any_requires_grad = _find("_C._any_requires_grad")
forward_grad_enabled = _find("_C._is_fwd_grad_enabled")
set_forward_grad_enabled = _find("_set_fwd_grad_enabled", "torch.autograd.forward_ad")
# The public ones are slower, and the first call of make_dual imports much of torch.
make_dual, unpack_dual = _find("_make_dual"), _find("_unpack_dual")


class Function(SingleLevelFunction):  # type: ignore[misc, valid-type]
    """An `autograd.Function` whose ``apply`` does not hand the call to `torch.func`."""

    _compiled_autograd_key = staticmethod(_find("autograd.Function._compiled_autograd_key"))


def in_dual_level() -> bool:
    """Whether `forward_ad.dual_level` is open. A level that a compiled graph opens is not seen."""
    return forward_ad._current_level >= 0


# torch.func

transforms_active = _find("_C._are_functorch_transforms_active")
allow_single_level = _find("enable_single_level_autograd_function", "torch._functorch.utils")
is_wrapped = _find("_C._functorch.is_functorch_wrapped_tensor")
_unwrap = _find("_C._functorch.get_unwrapped")
without_transforms = _find("_C._DisableFuncTorch")
transform_level = _find("_C._functorch.maybe_get_level")
unwrap_batch = _find("_C._functorch._unwrap_batched")
wrap_batch = _find("_C._functorch._add_batch_dim")

_top_layer = _find("_C._functorch.peek_interpreter_stack")
_VMAP = _find("_C._functorch.TransformType.Vmap")
_FUNCTIONALIZE = _find("_C._functorch.TransformType.Functionalize")
_as_vmap = _find("_C._functorch.CVmapInterpreterPtr")
pop_layer = _find("_C._functorch.pop_dynamic_layer_stack")
push_layer = _find("_C._functorch.push_dynamic_layer_stack")


def top_vmap() -> tuple[int, int] | None:
    """The level and the size of the batch, if an operator that is called now meets `vmap` first."""
    layer = _top_layer()
    if layer is None or layer.key() != _VMAP or is_excluded(_FRONT):
        return None
    return layer.level(), _as_vmap(layer).batchSize()


# The dispatcher

_key_set = _find("_C.DispatchKeySet")
_key = functools.partial(getattr, _find("_C.DispatchKey"))
_exclude = _find("_C._SetExcludeDispatchKeyGuard")

AUTOGRAD, CONJUGATE = _key("AutogradFunctionality"), _key("Conjugate")
_FRONT, _BACK = _key("FuncTorchDynamicLayerFrontMode"), _key("FuncTorchDynamicLayerBackMode")
# An operator with a kernel for this key is taken apart before any transform sees it.
BEFORE_TRANSFORMS = "FuncTorchDynamicLayerFrontMode"
_PLAIN = ("CPU", "AutogradCUDA", "AutocastCPU", "AutocastCUDA", "ADInplaceOrView", "BackendSelect")
# The bits of a dispatch key set that only special tensors and modes have.
_SPECIAL_BITS = ~functools.reduce(operator.or_, (_key_set(_key(k)).raw_repr() for k in _PLAIN))
_LAYERS = ("FuncTorchDynamicLayerFrontMode", "FuncTorchDynamicLayerBackMode", "FuncTorchVmapMode")
_TRANSFORM_BITS = functools.reduce(operator.or_, (_key_set(_key(k)).raw_repr() for k in _LAYERS))

is_excluded = _find("_C._dispatch_tls_is_dispatch_key_excluded")
included_keys = _find("_C._dispatch_tls_local_include_set")
keys_of = _find("_C._dispatch_keys")
below_autograd = _find("_C._AutoDispatchBelowAutograd")
autocast_enabled = _find("_C._is_any_autocast_enabled")
without_autocast = _find("_C._DisableAutocast")
profiler_enabled = _find("_C._autograd._profiler_enabled")


def all_plain(args: Any, beneath_transforms: bool = False) -> bool:
    """Whether the tensors are dense and ordinary, with no dispatch mode about.

    Nor may a transform be running, unless it is off or the caller will go beneath it.
    """
    bits = included_keys().raw_repr()
    if bits & _TRANSFORM_BITS and (
        beneath_transforms or (is_excluded(_FRONT) and is_excluded(_BACK))
    ):
        bits &= ~_TRANSFORM_BITS
    for X in args:
        if isinstance(X, Tensor):
            bits |= keys_of(X).raw_repr()
    return not bits & _SPECIAL_BITS


def visible(X: Tensor) -> Tensor | None:
    """The tensor inside the wrappers of `torch.func`. None if its values must not steer a trace."""
    if torch.compiler.is_dynamo_compiling():
        return None
    while is_wrapped(X):
        X = _unwrap(X)
    bits = included_keys().raw_repr() & ~_TRANSFORM_BITS | keys_of(X).raw_repr()
    return None if bits & _SPECIAL_BITS else X


def redispatch_below_autograd(op: Any, keys: Any, args: Any) -> Any:
    with below_autograd():
        return op.redispatch(keys & torch._C._after_autograd_keyset, *args)


def heeding(bit: str) -> Any:
    """A context in which the lazy bit "Conjugate" or "Negative" of a tensor is in force."""
    return _exclude(_key(bit), False)


# The precision of float32 products, by backend and operation. The public properties are several
# times slower to read, and cannot set ("mkldnn", "all").

get_precision = _find("_C._get_fp32_precision_getter")
set_precision = _find("_C._set_fp32_precision_setter")


def _get_one_setting(backend: str, operation: str) -> str:
    value = torch.get_float32_matmul_precision()
    return value if operation == "matmul" and value != "highest" else "ieee"


def _set_one_setting(backend: str, operation: str, value: str) -> None:
    torch.set_float32_matmul_precision("highest" if value == "ieee" else value)


if not hasattr(torch.backends, "fp32_precision"):  # torch 2.8 has one setting for all
    get_precision, set_precision = _get_one_setting, _set_one_setting

# torch.compile


def skip_frames(function: Callable[..., Any]) -> None:
    """Have Dynamo run this function's code, and all that it calls, uncompiled."""
    find = functools.partial(_find, module="torch._C._dynamo.eval_frame")
    skip = find("_FrameAction.SKIP")
    find("set_code_exec_strategy")(function.__code__, find("_FrameExecStrategy")(skip, skip))


# The public one imports the compiler, which takes seconds.
disable_dynamo = getattr(torch, "_disable_dynamo", torch.compiler.disable)

# Only jet needs the rest. On an untested release, nothing here may run before jet does.

OpOverload = _find("OpOverload", "torch._ops")
OpOverloadPacket = _find("OpOverloadPacket", "torch._ops")
HigherOrderOperator = _find("HigherOrderOperator", "torch._ops")
decompositions = _find("decomposition_table", "torch._decomp")

tree_flatten = _find("tree_flatten", "torch.utils._pytree")
tree_unflatten = _find("tree_unflatten", "torch.utils._pytree")
tree_structure = _find("tree_structure", "torch.utils._pytree")
_tree_leaves = _find("tree_leaves", "torch.utils._pytree")
_tree_map = _find("tree_map", "torch.utils._pytree")


class Leaf:
    """A base for our own leaves of trees, which `tree_map` then knows at once."""


def tree_leaves(tree: Any) -> list[Any]:
    """Most trees are a tensor or a tuple of them, on which torch's own is slow."""
    if isinstance(tree, Tensor):
        return [tree]
    if type(tree) is tuple:
        return [leaf for part in tree for leaf in tree_leaves(part)]
    return list(_tree_leaves(tree))


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    if isinstance(tree, (Tensor, Leaf)):
        return function(tree, *others)
    if type(tree) is tuple and not others:
        return tuple([tree_map(function, part) for part in tree])
    return _tree_map(function, tree, *others)


CONJ = _find("ops.aten._conj")
TO_COPY = _find("ops.aten._to_copy.default")
TO_NUMBER = _find("ops.aten._local_scalar_dense.default")
FORWARD_MODE = {_find("ops.aten._make_dual.default"), _find("ops.aten._unpack_dual.default")}
unfused_attention = _find("ops.aten._scaled_dot_product_attention_math.default")

schema = operator.attrgetter("_schema")
overload_of_custom_op = operator.attrgetter("_opoverload")
base_of = operator.attrgetter("_base")
version_of = operator.attrgetter("_version")

make_wrapper = _find("Tensor._make_wrapper_subclass")
swap_contents = _find("_C._swap_tensor_impl")
has_kernel = _find("_C._dispatch_has_kernel")
excluded_keys = _find("_C._dispatch_tls_local_exclude_set")
force_keys = _find("_C._ForceDispatchKeyGuard")
no_torch_function = _find("_C._disabled_torch_function_impl")
with_torch_function = _find("_C._EnableTorchFunction")
without_torch_function = _find("_C.DisableTorchFunction")
without_subclass_functions = _find("_C.DisableTorchFunctionSubclass")
subclass_functions_enabled = _find("_C._is_torch_function_enabled")
count_function_modes = _find("_C._len_torch_function_stack")
count_dispatch_modes = _find("_C._len_torch_dispatch_stack")
without_torch_dispatch = _find("_C._DisableTorchDispatch")

_COMPOSITE = _find("_C.DispatchKey.CompositeImplicitAutograd")
_exclude_all = _find("_C._ExcludeDispatchKeyGuard")
_has_kernel_for = _find("_C._dispatch_has_kernel_for_dispatch_key")
_use_count = _find("_C._storage_Use_Count")


class DispatchMode(_find("TorchDispatchMode", "torch.utils._python_dispatch")):  # type: ignore[misc]
    """One that does not import the compiler, which takes seconds."""

    _should_skip_dynamo = staticmethod(lambda: False)


@functools.cache
def _upper_layers() -> Any:
    python = _key("Python")
    below = _find("_C._dispatch_keyset_full_after")(python)
    upper = _find("_C._dispatch_keyset_full")() - below - _key_set(python)
    # Older releases reach `__torch_dispatch__` only by way of this key.
    return upper - _key_set(_key("PythonTLSSnapshot")) if torch.__version__ < "2.13" else upper


def without_upper_layers() -> Any:
    """A context in which a call goes straight down to `__torch_dispatch__`."""
    return _exclude_all(_upper_layers())


def is_composite(op: Any) -> bool:
    return bool(_has_kernel_for(op.name(), _COMPOSITE))


def run_composite(op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """As `op.decompose`, which prefers the compiler's Python decompositions to eager mode's."""
    return op._op_dk(_COMPOSITE, *args, **kwargs)


def count_owners(storage: torch.UntypedStorage) -> int:
    """The number of tensors on this memory."""
    return int(_use_count(storage._cdata)) - 1  # less `storage` itself


# Only the code that jet meets outside torch's Python functions needs these.

custom_function_call = _find("custom_function_call", "torch._functorch.autograd_function")
NODE_CLASS = "_backward_cls"
SCRIPTS = [x for name in ("ScriptFunction", "ScriptMethod") if (x := getattr(torch._C, name, None))]
ZERO_TENSOR = _find("ops.aten._efficientzerotensor.default")
OF_LAYOUTS = {
    _find("ops.aten._has_same_storage_numel.default"),
    _find("ops.aten._new_zeros_with_same_feature_meta.default"),
}
function_modes = _find("_get_current_function_mode_stack", "torch.overrides")
count_layers = _find("_C._functorch.get_dynamic_layer_stack_depth")
add_vmap_layer = _find("_C._functorch._vmap_increment_nesting")
allows_marking = _find("_C._functorch.get_inplace_requires_grad_allowed")
unwrap = _unwrap

batch_axis = _find("_C._functorch.maybe_get_bdim")
_dispatch = functools.partial(_find, module="torch.utils._python_dispatch")
_top_mode, _without_top_mode = map(
    _dispatch, ("_get_current_dispatch_mode", "_pop_mode_temporarily")
)


def without_mode(mode: DispatchMode) -> Any:
    return _without_top_mode() if _top_mode() is mode else contextlib.nullcontext()


def was_dispatched() -> bool:
    """Inside `__torch_dispatch__`: whether the operator has come down through the dispatcher."""
    return bool(is_excluded(_key("ZeroTensor")))


def replace_layers(layers: list[Any]) -> list[Any]:
    """Make these the transforms of `torch.func` that are running, and return those that were."""
    before = [pop_layer() for _ in range(count_layers())][::-1]
    for layer in layers:
        push_layer(layer)
    return before


@contextlib.contextmanager
def with_layers(layers: list[Any]) -> Iterator[None]:
    before = replace_layers(layers)
    try:
        yield
    finally:
        replace_layers(before)


class OuterLayers:
    """A context in which only the `count` outermost transforms are running."""

    def __init__(self, count: int = 0) -> None:
        self.count = count

    def __enter__(self) -> None:
        self.inner = [pop_layer() for _ in range(count_layers() - self.count)]

    def __exit__(self, *_: object) -> None:
        while self.inner:
            push_layer(self.inner.pop())


def wrap_like(X: Tensor, model: Tensor) -> Any:
    """X inside a new wrapper of `torch.func` that is like the outermost one of `model`."""
    if (axis := batch_axis(model)) >= 0:
        return torch._C._functorch._add_batch_dim(X, axis, transform_level(model))
    return torch._C._functorch._wrap_for_grad(X, transform_level(model))


def fresh_script(script: Any, args: Any, kwargs: dict[str, Any]) -> tuple[Any, list[Any]]:
    """A TorchScript function or method as a function that has never run, and its arguments."""
    values = [script.owner, *args] if hasattr(script, "owner") else [*args]
    rest = script.schema.arguments[len(values) :]
    missing = [x.name for x in rest if not (x.name in kwargs or x.has_default_value())]
    if odd := [*missing, *(kwargs.keys() - {x.name for x in rest})]:
        raise TypeError(f"The arguments {odd} do not fit {script.schema}.")
    values += [kwargs.get(x.name, x.default_value) for x in rest]
    return torch._C._create_function_from_graph(script.name, script.inlined_graph), values


# Only accelerate needs these.

_keys_after = _find("_C._dispatch_keyset_full_after")


def passing_on(op: Any) -> Callable[..., Any]:
    """The kernel for the key "BackendSelect" that changes nothing."""
    rest, redispatch = _keys_after(_key("BackendSelect")), op.redispatch
    return lambda keys, *args, **kwargs: redispatch(keys & rest, *args, **kwargs)


def autograd_kernel(op: Any) -> Callable[..., Any]:
    """torch's own, to be fetched before ours is registered."""
    key, select = _key("Autograd"), _key("BackendSelect")
    fetch = getattr(torch.library, "get_kernel", None)  # from torch 2.9 on
    boxed = fetch and fetch(op, "AutogradCPU").call_boxed

    def call(keys: Any, A: Tensor, *args: Any, **kwargs: Any) -> Any:
        # A lone small matrix skips our second kernel. That way may hold the GIL, so no other does.
        if boxed and all_plain((A,)) and A.dim() == 2 and A.numel() <= 4096:
            return boxed(keys.remove(select), A, *args, **kwargs)
        return op._op_dk(key, A, *args, **kwargs)

    return call


def skip_frame(function: Callable[..., Any]) -> None:
    """Have Dynamo run this function's own code uncompiled, and compile what it calls."""
    find = functools.partial(_find, module="torch._C._dynamo.eval_frame")
    strategy = find("_FrameExecStrategy")(find("_FrameAction.SKIP"), find("_FrameAction.DEFAULT"))
    find("set_code_exec_strategy")(function.__code__, strategy)


def break_graph(reason: str) -> None:
    torch._dynamo.graph_break(msg=reason)


# The rest is for running a function again, and for the graphs that tie_safe builds and sweeps.

# Registering one in public takes a tenth of a small call.
module_pre_hooks = _find("_global_forward_pre_hooks", "torch.nn.modules.module")
buffers_of, children_of = map(operator.attrgetter, ("_buffers", "_modules"))
TRACED_EIGH = _find("ops.aten._linalg_eigh.default")
TRACED_SVD = _find("ops.aten._linalg_svd.default")
next_node_number = _find("_C._autograd._get_sequence_nr")
number_of_node = operator.methodcaller("_sequence_nr")
function_of = operator.attrgetter("_forward_cls")  # of the node of a custom Function
_CHECKPOINT = "torch.utils.checkpoint"
_saving_hooks = _find("_C._autograd._top_saved_tensors_default_hooks")
_is_legacy_batched = _find("_C._functorch.is_legacy_batchedtensor")
_run_backward = _find("_engine_run_backward", "torch.autograd.graph")


_layers = _find("_C._functorch.get_interpreter_stack")


def vmaps() -> dict[int, int]:
    """The size of the batch of each `vmap` that is running, by its level."""
    return {x.level(): _as_vmap(x).batchSize() for x in _layers() or () if x.key() == _VMAP}


def only_vmaps(count: int) -> list[Any]:
    """The `count` outermost layers, with an idle `vmap` to hold the level of each other one."""
    kept, before = vmaps(), replace_layers([])
    for level, layer in enumerate(before[:count], 1):
        if level in kept:
            push_layer(layer)
        else:
            add_vmap_layer(1, "same")
    return replace_layers(before)


batch_in_front = _find("_C._functorch._remove_batch_dim")
unwrap_if_dead = _find("_C._functorch.unwrap_if_dead")
_interpreter = _find("retrieve_current_functorch_interpreter", "torch._functorch.pyfunctorch")


def lifted(tensors: list[Tensor]) -> list[Tensor]:
    """Each inside a wrapper of the innermost transform, which is `grad` or `jvp`."""
    if _top_layer().key() == _FUNCTIONALIZE:
        raise NotImplementedError("A Function cannot run under torch.func.functionalize.")
    level = count_layers()
    return [
        X if transform_level(X) == level else torch._C._functorch._wrap_for_grad(X, level)
        for X in map(unwrap_if_dead, tensors)
    ]


def one_level_down(function: Callable[..., Tensor], *tensors: Tensor) -> Any:
    """From the `forward` of a `Function` on `lifted` tensors, as the outer levels must see it."""
    interpreter = _interpreter()
    with torch.enable_grad(), set_forward_grad_enabled(True), interpreter.lower():
        result = function(*map(_unwrap, tensors))
    return torch._C._functorch._wrap_for_grad(result, interpreter.level())


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def saving_is_hooked() -> bool:
    """Whether hooks take the tensors that autograd saves, as under a checkpoint."""
    return _saving_hooks(True) is not None


@contextlib.contextmanager
def outside_checkpoints() -> Iterator[None]:
    """In the block, autograd saves its tensors as it would without the enclosing checkpoints."""
    left = []
    while (hooks := _saving_hooks(True)) and getattr(hooks[0], "__module__", "") == _CHECKPOINT:
        left.append(hooks)
        torch._C._autograd._pop_saved_tensors_default_hooks()
    try:
        yield
    finally:
        while left:
            torch._C._autograd._push_saved_tensors_default_hooks(*left.pop())


def is_own_node(node: Any) -> bool:
    """Whether the node of a custom Function belongs to an operator of this package."""
    return issubclass(function_of(node), Function)


def is_batched(X: Tensor) -> bool:
    """Whether X is wrapped by `torch.func`, or by ``is_grads_batched``."""
    return bool(is_wrapped(X) or _is_legacy_batched(X))


def run_backward(outputs: Any, bars: Any, inputs: Any, record: bool) -> Any:
    """`torch.autograd.grad` that keeps the graph and allows unused inputs, without its checks."""
    options = {"allow_unreachable": True, "accumulate_grad": False}
    return _run_backward(tuple(outputs), tuple(bars), True, record, tuple(inputs), **options)
