"""The kernels that make an operator behave like one of PyTorch's own.

A native operator has an autograd kernel that records one level of derivatives and passes the call
down, and a batching rule. `torch.func` nests these itself, and Dynamo and export see one node. We
register the same two, with the operator's Function doing the recording.

A trip through the dispatcher and back into Python outlasts a small kernel. So a call that nothing
could intercept goes straight to the kernel that the dispatcher would have reached.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd.forward_ad import _set_fwd_grad_enabled

from .compiling import opaque, protect_tangents

_library = torch.library.Library("torch_utp", "FRAGMENT")
_caller = threading.local()

_excluded = torch._C._dispatch_tls_is_dispatch_key_excluded
_Key: Any = torch._C.DispatchKey
_PLAIN = (_Key.CPU, _Key.AutogradCUDA, _Key.AutocastCPU, _Key.AutocastCUDA, _Key.ADInplaceOrView)
# The bits of a dispatch key set that only special tensors and modes have.
_SPECIAL_KEYS = ~functools.reduce(
    torch._C.DispatchKeySet.add, _PLAIN, torch._C.DispatchKeySet(_Key.BackendSelect)
).raw_repr()


def register(cls: Any) -> Callable[..., Any]:
    """Define ``torch.ops.torch_utp.<name>`` from an `Operator`; return its caller."""
    name = _library.define(cls.schema, tags=(torch.Tag.pt2_compliant_tag,))
    op = cls.op = getattr(torch.ops.torch_utp, name).default
    # Compiled autograd wants plain functions as rules, not class methods.
    rules = {"backward": staticmethod(_kernel(cls.backward)), "jvp": staticmethod(_kernel(cls.jvp))}
    cls.function = type(cls)(cls.__name__, (cls,), rules)

    @opaque
    def autograd(keys: Any, *args: Any) -> Any:
        if _tracked(args):
            return cls.differentiable(*args)
        with torch._C._AutoDispatchBelowAutograd():
            return op.redispatch(keys & torch._C._after_autograd_keyset, *args)

    @opaque
    def call(*args: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            protect_tangents()
        elif _direct(args):
            return cls.differentiable(*args) if _tracked(args) else cls.compute(*args)
        return op(*args)

    _library.impl(name, _kernel(cls.compute), "CompositeExplicitAutograd")
    _library.impl(name, autograd, "Autograd", with_keyset=True)
    torch.library.register_vmap(op, cls.vmap, lib=_library)
    torch.library.register_fake(op, cls.fake, lib=_library)
    return call


def record(function: Any, args: Sequence[Any]) -> Any:
    """Apply a Function at the current level only. Its ``forward`` must call `pass_down`."""
    apply = function.apply
    if not torch._C._are_functorch_transforms_active():
        return apply(*args)
    _caller.modes = torch.is_grad_enabled(), torch._C._is_fwd_grad_enabled()
    with enable_single_level_autograd_function():
        return apply(*args)


def pass_down(cls: Any, args: Sequence[Any]) -> Any:
    """Compute an operator's results below the level that is being recorded."""
    if _direct(args):
        return cls.compute(*args)
    with torch._C._AutoDispatchBelowAutograd():
        if not torch._C._are_functorch_transforms_active():
            return cls.op(*args)
        # A Function turns both modes off, which would leave the outer levels with silent zeros.
        reverse, forward = _caller.modes
        with torch.set_grad_enabled(reverse), _set_fwd_grad_enabled(forward):
            return cls.op(*args)


def unpack(X: Tensor) -> tuple[Tensor, Tensor | None]:
    """The value and the tangent."""
    # Compiled code enters the one level that exists without telling the forward_ad module.
    return torch._unpack_dual(X, 0)


def _tracked(args: Sequence[Any]) -> bool:
    if _excluded(_Key.AutogradFunctionality):
        return False
    if torch.is_grad_enabled() and torch._C._any_requires_grad(*args):
        return True
    for X in args:
        if isinstance(X, Tensor) and not X.is_inference() and unpack(X)[1] is not None:
            return True
    return False


def _direct(args: Sequence[Any]) -> bool:
    """Whether the arguments are plain tensors, and no transform, mode or profiler is watching."""
    keys = torch._C._dispatch_tls_local_include_set().raw_repr()
    for X in args:
        if isinstance(X, Tensor):
            keys |= torch._C._dispatch_keys(X).raw_repr()
    return not (
        keys & _SPECIAL_KEYS
        or torch._C._has_torch_function(args)
        or _disturbed()
        or torch._C._autograd._profiler_enabled()
    )


def _disturbed() -> bool:
    """Whether ambient state would change the arithmetic of a kernel."""
    return torch._C._is_any_autocast_enabled() or _excluded(_Key.Conjugate)


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with autocast off and with lazy conjugation and negation in force.

    Below a TorchDispatchMode, such as the one that watches the first run of a compiled graph,
    PyTorch ignores the conjugate bit, and ``X.mH`` would read as ``X.mT``.
    """

    @opaque
    def call(*args: Any) -> Any:
        if not _disturbed():
            return function(*args)
        with (
            torch._C._DisableAutocast(),
            torch._C._SetExcludeDispatchKeyGuard(_Key.Conjugate, False),
            torch._C._SetExcludeDispatchKeyGuard(_Key.Negative, False),
        ):
            return function(*args)

    return call
