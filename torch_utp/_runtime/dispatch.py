"""The kernels that make an operator behave like one of PyTorch's own.

A native operator has an autograd kernel that records one level of derivatives and passes the call
down, and a batching rule. `torch.func` nests these itself, and Dynamo and export see one node. We
register the same two, with the operator's Function doing the recording.

A trip through the dispatcher and back into Python outlasts a small kernel. So a call that nothing
could intercept goes straight to the kernel that the dispatcher would have reached.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, Protocol, TypeVar, cast

import torch
from torch import Tensor
from torch.overrides import has_torch_function

from . import deferral
from . import torch_private as private
from .compatibility import AUTOGRAD, TRANSFORMS
from .compiling import opaque, protect_tangents
from .precision import in_full_precision
from .second_try import with_second_try
from .twins import final_twin, without_status

_library = torch.library.Library("torch_utp", "FRAGMENT")
_caller = threading.local()


_P = ParamSpec("_P")
_R = TypeVar("_R", covariant=True)


class _Computes(Protocol[_P, _R]):
    def compute(self, *args: _P.args, **kwargs: _P.kwargs) -> _R: ...


def register(operator: _Computes[_P, _R]) -> Callable[_P, _R]:
    """Define ``torch.ops.torch_utp.<name>`` from an `Operator`.

    Returns its caller, which has the signature of ``compute``.
    """
    cls: Any = operator
    unsafe = () if cls.capturable else (torch.Tag.cudagraph_unsafe,)
    name = _library.define(cls.schema, tags=(torch.Tag.pt2_compliant_tag, *unsafe))
    op = cls.op = getattr(torch.ops.torch_utp, name).default
    compute = cls.kernel = in_full_precision(with_second_try(cls.compute))
    # Compiled autograd wants plain functions as rules, not class methods.
    rules = {
        rule: staticmethod(_kernel(_as_final_as_forward(getattr(cls, rule))))
        for rule in ("backward", "jvp")
    }
    cls.function = type(cls)(cls.__name__, (cls,), rules)
    twin: Any = register(final_twin(cls)) if cls.deferrable else None

    @opaque
    def autograd(keys: Any, *args: Any) -> Any:
        if TRANSFORMS.unproven:
            _probe()
        if _tracked(args):
            return cls.differentiable(*args)
        return private.redispatch_below_autograd(op, keys, args)

    @opaque
    def call(*args: Any) -> Any:
        if torch.compiler.is_dynamo_compiling():
            protect_tangents()
            return op(*args)
        if TRANSFORMS.unproven:
            _probe()
        if _direct(args):
            return cls.differentiable(*args) if _tracked(args) else compute(*args)
        if twin and deferral.is_final() and not private.all_plain((), beneath_transforms=True):
            results = twin(*args)
            deferral.put_off(results[-1])
            return without_status(results)
        is_watched = has_torch_function(args) or torch.compiler.is_compiling()
        if not is_watched and (vmap := private.top_vmap()):
            return _through_vmap(cls, call, args, *vmap)
        return op(*args)

    cls.call = call
    _library.impl(name, _kernel(compute), "CompositeExplicitAutograd")
    _library.impl(name, autograd, "Autograd", with_keyset=True)
    torch.library.register_vmap(op, cls.vmap, lib=_library)
    torch.library.register_fake(op, cls.fake, lib=_library)
    return cast("Callable[_P, _R]", call)


def _through_vmap(cls: Any, call: Callable[..., Any], args: Any, level: int, size: int) -> Any:
    """What the dispatcher would do with the batching rule, in a third of the time."""
    if any(isinstance(X, Tensor) and not -1 <= private.transform_level(X) <= level for X in args):
        return cls.op(*args)  # which takes off the wrappers of transforms that have ended
    pairs = [private.unwrap_batch(X, level) if isinstance(X, Tensor) else (X, None) for X in args]
    contents, in_dims = zip(*pairs, strict=True)
    layer = private.pop_layer()
    try:
        if all(axis is None for axis in in_dims):
            return call(*args)
        results, axes = cls.over_batch(call, size, in_dims, contents)
    finally:
        private.push_layer(layer)
    if isinstance(results, Tensor):
        return private.wrap_batch(results, axes, level)
    return tuple(private.wrap_batch(Y, axis, level) for Y, axis in zip(results, axes, strict=True))


def record(function: Any, args: Sequence[Any]) -> Any:
    """Apply a Function at the current level only. Its ``forward`` must call `pass_down`."""
    if not private.transforms_active():
        return function.apply(*args)
    _caller.modes = torch.is_grad_enabled(), private.forward_grad_enabled()
    with private.allow_single_level():
        return function.apply(*args)


def pass_down(cls: Any, args: Sequence[Any]) -> Any:
    """Compute an operator's results below the level that is being recorded."""
    if _direct(args):
        return cls.kernel(*args)
    with private.below_autograd():
        if not private.transforms_active():
            return cls.op(*args)
        # A Function turns both modes off, which would leave the outer levels with silent zeros.
        reverse, forward = _caller.modes
        with torch.set_grad_enabled(reverse), private.set_forward_grad_enabled(forward):
            return cls.op(*args)


def unpack(X: Tensor) -> tuple[Tensor, Tensor | None]:
    """The value and the tangent."""
    # Compiled code enters the one level that exists without telling the forward_ad module.
    return private.unpack_dual(X, 0)


def has_tangent(X: Tensor) -> bool:
    return not X.is_inference() and unpack(X)[1] is not None


def is_bare(X: Any) -> bool:
    """Whether X is a plain tensor that carries no derivative, with nothing watching the call."""
    if torch.compiler.is_dynamo_compiling() or type(X) is not Tensor or AUTOGRAD.unproven:
        return False
    if X.requires_grad and torch.is_grad_enabled():
        return False
    return _direct((X,)) and (private.is_excluded(private.AUTOGRAD) or not has_tangent(X))


def _probe() -> None:
    """Check an untested torch. The transforms stay unproven until autograd has passed."""
    if AUTOGRAD.unproven:
        AUTOGRAD.require()
    if private.transforms_active():
        TRANSFORMS.require()


def _tracked(args: Sequence[Any]) -> bool:
    if private.is_excluded(private.AUTOGRAD):
        return False
    if torch.is_grad_enabled() and private.any_requires_grad(*args):
        return True
    return any(has_tangent(X) for X in args if isinstance(X, Tensor))


def _direct(args: Sequence[Any]) -> bool:
    """Whether the arguments are plain tensors, and no transform, mode or profiler is watching."""
    return private.all_plain(args) and not (
        has_torch_function(args) or _disturbed() or private.profiler_enabled()
    )


def _disturbed() -> bool:
    """Whether ambient state would change the arithmetic of a kernel."""
    return private.autocast_enabled() or private.is_excluded(private.CONJUGATE)


def _as_final_as_forward(rule: Callable[..., Any]) -> Callable[..., Any]:
    def call(ctx: Any, *derivatives: Tensor | None) -> Any:
        if not getattr(ctx, "is_final", False):
            return rule(ctx, *derivatives)
        with deferral.deferring(True):
            return rule(ctx, *derivatives)

    return call


def _kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, with autocast off and with lazy conjugation and negation in force.

    Below a TorchDispatchMode, such as the one that watches the first run of a compiled graph,
    PyTorch ignores the conjugate bit, and ``X.mH`` would read as ``X.mT``.
    """

    @opaque
    def call(*args: Any) -> Any:
        if not _disturbed():
            return function(*args)
        with private.without_autocast(), private.heeding("Conjugate"), private.heeding("Negative"):
            return function(*args)

    return call
