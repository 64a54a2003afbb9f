"""Calling the user's function, and noticing the calls in it that torch shows to no tensor.

torch has no hook for `Function.apply` or for a TorchScript function, and a program may have bound
either to a name long before. So while a function runs, their classes answer through this file.
Other threads, and calls that have nothing to do with `jet`, get what torch would give.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.autograd.function import Function, FunctionMeta
from torch.utils.checkpoint import CheckpointFunction

from ..._engine import levels
from ..._engine.functions import Interceptor
from ..._engine.levels import Level
from ..._engine.table import RULES, unfollowed
from ..._engine.value import Taylor, map_tensors, polynomials_in, series
from ..._runtime import torch_private as private
from ..substitution import substituting
from . import bridge, lowering, passes, unfolding
from .custom import Application
from .lowering import Lowered, Session
from .passes import Context, among, fresh, has_setup, is_number, own
from .patches import Patch

_MARKING = {Tensor.requires_grad_, Tensor.requires_grad.__set__}  # type: ignore[attr-defined]
_OWN_FIELDS = {"needs_input_grad", "saved_tensors", "dirty_tensors", "non_differentiable"}


class Listener(Interceptor):
    """The mode of one run. With `lowers`, `enter` lowers the polynomials."""

    def __init__(self, level: Level, lowers: bool) -> None:
        super().__init__()
        self.level, self.lowers, self.entered = level, lowers, False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is private.custom_function_call and self.entered and _takes(args[0], args[1:]):
            return _apply(args[0], args[1:])
        if func in _MARKING and not self.lowers and private.transforms_active():
            self.level.unfollowed |= not private.allows_marking()  # torch is about to refuse
        return super().__torch_function__(func, types, args, kwargs)


class _Pass(Listener):
    """The mode of a Function's own code."""

    def __init__(self, records: bool) -> None:
        super().__init__(levels.current.level, True)
        self.records, self.entered = records, True

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not passes.current.inside:
            return func(*args, **(kwargs or {}))
        call = partial(super().__torch_function__, func, types, args, kwargs)
        return passes.in_pass(func, args, call, self.records)


def _listener() -> Listener | None:
    """That of the code which is running. There is none inside a rule."""
    return next((x for x in reversed(private.function_modes()) if isinstance(x, Listener)), None)


def enter(f: Callable[..., Any], *args: Any, may_lower: bool = True) -> Any:
    """`f(*args)`, for the user's function of the run that is open."""
    listener = _listener()
    if listener is None:  # the caller has switched torch's function modes off
        return f(*args)
    listener.entered = True
    with _functions, scripts:
        lowers = may_lower and listener.lowers
        return Session(listener.level, bridge.call).call(f, args) if lowers else f(*args)


# Custom Functions


def _is_ours(function: type) -> bool:
    return own(function, "__module__").startswith("torch_utp.")


def _takes(function: type, args: Sequence[Any]) -> bool:
    """Under a transform, torch refuses a Function without `setup_context` even on constants."""
    return not _is_ours(function) and (bool(polynomials_in(args)) or not has_setup(function))


def _series_of(function: type, args: Sequence[Any], wanted: Sequence[bool] = ()) -> Any:
    """The results in a list, whether they were a tuple, and the context."""
    found = polynomials_in(args)
    outer = levels.current.level
    level = max((x._level for x in found), key=lambda x: x.rank, default=outer)
    modes = private.function_modes()
    records = next((x.records for x in reversed(modes) if isinstance(x, _Pass)), None)
    records = torch.is_grad_enabled() or level.records if records is None else records

    @contextmanager
    def running() -> Iterator[None]:
        mode = _Pass(torch.is_grad_enabled())
        with passes.deeper(True), torch.no_grad(), mode:
            yield

    levels.current.level = level
    try:
        with (
            passes.deeper(False),
            torch.set_grad_enabled(records),
            private.set_forward_grad_enabled(True),
            level.apart(),
            substituting(None),
        ):
            if function in RULES:
                result = RULES[function](*args)
                is_tuple = isinstance(result, tuple)
                return list(result) if is_tuple else [result], is_tuple, Context(())
            call, results, ctx = Application(function, args, running, wanted).run()
            if not (wanted or passes.current.depth):
                results = [
                    y.detach() if is_number(y) and i not in call.places else y
                    for i, y in enumerate(results)
                ]
            # autograd would take a result that is an argument for a view, and look inside.
            dirty = ctx.dirty_tensors
            copies = [fresh(y) if among(y, args) and not dirty else y for y in results]
            return copies, call.is_tuple, ctx
    except Exception:
        level.unfollowed = True  # a library may take another way if its input requires grad
        raise
    finally:
        levels.current.level = outer


def _apply(function: type, args: Sequence[Any]) -> Any:
    if function is CheckpointFunction:
        return args[0](*args[2:])
    results, is_tuple, _ = _series_of(function, args)
    return tuple(results) if is_tuple else results[0]


def _forward(function: type, records: bool, *given: Any) -> Any:
    """The forward pass that `apply` runs, after it has switched autograd off."""
    real, args = (None, given) if has_setup(function) else (given[0], given[1:])
    found, listener = polynomials_in(args), _listener()
    sessions = [x.session for x in args if type(x) is Lowered and not x.session.closed]
    if sessions and not found:
        with torch.set_grad_enabled(records):
            return _forward_below(function, real, args, max(sessions, key=lambda s: s.level.rank))
    if not found or listener is None:
        return own(function, "forward")(*given)
    if not listener.entered:
        raise unfollowed(f"the autograd.Function {function.__name__}", found)
    with torch.set_grad_enabled(records), private.set_forward_grad_enabled(True):
        # `apply` would put its own node, whose context is empty, in the graph of a constant.
        return map_tensors(partial(_shielded, found[0]), _apply(function, args))


def _shielded(like: Taylor, y: Tensor) -> Tensor:
    if type(y) is Taylor or not y.requires_grad:
        return y
    return Taylor(series(y, like._cell.count))


def _forward_below(function: type, real: Any, args: Sequence[Any], session: Session) -> Any:
    """Autograd stays in charge of the backward pass, so the context is filled for it."""
    contents = map_tensors(session.content, tuple(args))
    wanted = [isinstance(x, Tensor) and x.requires_grad for x in args]
    with session.below():
        results, is_tuple, ctx = _series_of(function, contents, wanted)
    known = {id(content): x for content, x in zip(contents, args, strict=True)}

    def lowered(y: Tensor) -> Tensor:
        if id(y) not in known:
            known[id(y)] = session.result(y)
        return known[id(y)]

    results = map_tensors(lowered, results)
    if real is not None:
        kept = ctx.mapped(lowered)
        for name in vars(kept).keys() - _OWN_FIELDS - {"materialize_grads"}:
            setattr(real, name, getattr(kept, name))
        real.save_for_backward(*kept.saved_tensors)
        real.mark_dirty(*(x for x in kept.dirty_tensors if among(x, args)))
        real.mark_non_differentiable(*kept.non_differentiable)
    return tuple(results) if is_tuple else results[0]


class _Applying(threading.local):
    function: type | None = None  # whose `apply` is about to run its forward pass
    records = False


_applying = _Applying()


def _attribute(function: type, name: str) -> Any:
    found = own(function, name)
    if name not in _ANSWERED or levels.current.level is levels.OUTSIDE or _is_ours(function):
        return found
    if name == private.NODE_CLASS:  # only `apply` asks for this
        _applying.function, _applying.records = function, torch.is_grad_enabled()
        return found
    if name == "forward" and _applying.function is function:
        _applying.function = None
        return partial(_forward, function, _applying.records)
    if function is Function or not (issubclass(function, Function) and private.transforms_active()):
        return found
    session = lowering.current.session
    if name in ("vmap", "generate_vmap_rule"):  # a layer that only holds a place needs no rule
        is_idle = session is not None and session.is_at_ground()
        return (_no_rule if name == "vmap" else False) if is_idle else found
    # Under a transform, only a Function with `setup_context` gets as far as a mode.
    listener = _listener()
    if has_setup(function) or listener is None or not listener.entered:
        return found
    if session is not None and not session.is_at_ground():
        return found
    return _no_rule if name == "setup_context" else lambda *args: found(*args)


_ANSWERED = {private.NODE_CLASS, "forward", "setup_context", "vmap", "generate_vmap_rule"}


def _no_rule(*_: Any) -> NoReturn:
    raise RuntimeError("Under torch.func, an autograd.Function needs setup_context and vmap rules.")


# TorchScript


def _script(script: Any, /, *args: Any, **kwargs: Any) -> Any:
    session = lowering.current.session
    if session is None and unfolding.is_wanted(script):
        return unfolding.unfolded(_afresh(script, args, kwargs))
    found = polynomials_in(private.tree_leaves((args, kwargs)))
    if found and (session is None or any(x._level.rank > session.level.rank for x in found)):
        raise unfollowed("TorchScript", found)
    if session is None:
        return scripts.originals[type(script)](script, *args, **kwargs)
    args, kwargs = private.tree_map(
        lambda x: session.hide(x) if isinstance(x, Tensor) else x, (args, kwargs)
    )
    return _afresh(script, args, kwargs)()


def _afresh(script: Any, args: Any, kwargs: dict[str, Any]) -> Callable[[], Any]:
    """The script's own executor may have learned to detach its inputs, or to read their memory."""
    script, values = private.fresh_script(script, args, kwargs)

    def run() -> Any:
        with torch.jit.optimized_execution(False):
            return scripts.originals[type(script)](script, *values)

    return run


_functions = Patch([FunctionMeta], "__getattribute__", _attribute)
scripts = Patch(private.SCRIPTS, "__call__", _script)
