"""Running a function with its polynomials below autograd, `torch.func` and TorchScript.

A `Taylor` value takes a call before those layers see it, and they act on its coefficients. For the
function's own derivatives they must act on the polynomial. So it is put inside a `Lowered`, which
torch treats as an ordinary tensor until an operator has passed all the layers. There the `Session`
takes the contents out, restores the layers of the caller of `jet`, and calls the operator on them.

While the function runs, idle layers hold the places of the caller's transforms, so that the levels
of its own stay distinct. Constants that those transforms have wrapped are lowered too.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode

from ..._engine import levels
from ..._engine.aliasing import functional_form, has_tag, reshape_in_place
from ..._engine.levels import Level, anywhere, innermost
from ..._engine.operators import unfused
from ..._engine.table import RULES, aten, unfollowed
from ..._engine.value import Taylor, is_inexact, map_tensors, polynomials_in, series, varies
from ..._runtime import torch_private as private
from ..._runtime.report import warn
from ..._runtime.torch_private import OpOverload, OpOverloadPacket
from ..tracking import is_tracked

_aten = torch.ops.aten
_MAGNITUDES = {_aten.abs.default, _aten.linalg_vector_norm.default}
# torch's derivatives of these divide by what may vanish, and mend only the value at t = 0.
_BRIDGED = {
    *(torch.special.i1, torch.special.i1e, torch.special.sinc, torch.sinc, Tensor.sinc),
    *(torch.linalg.det, torch.det, Tensor.det),
}
_DIVIDING = aten("special_i1 special_i1e sinc sinc_ _linalg_det")
_GET_DATA = Tensor.data.__get__  # type: ignore[attr-defined]

_KINK = (
    "abs or a norm that is zero at t = 0. torch's formula gives zero there, so the series of that "
    "gradient may be wrong. Write x.square().sum() for a squared norm, or nest "
    "torch_utp.derivative."
)
_DIVISION = (
    "{}, in place or in TorchScript. torch's formula divides by what may vanish, and near there "
    "the series of that gradient is wrong. Call it from Python, and out of place."
)


class Lowered(Tensor):
    """A polynomial or a constant, which only `__torch_dispatch__` sees."""

    content: Tensor
    session: "Session"
    __torch_function__ = private.no_torch_function

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        kwargs = kwargs or {}
        first = next(x for x in tensors_in(args, kwargs) if type(x) is Lowered)
        return first.session.run(func, args, kwargs)


def _of_content(name: str) -> Callable[..., Any]:
    def method(self: Lowered, *args: Any, **kwargs: Any) -> Any:
        with self.session.below():
            return getattr(self.content, name)(*args, **kwargs)

    return method


for (
    _name
) in "__bool__ __repr__ __format__ __array__ __deepcopy__ __reduce_ex__ numpy tolist".split():  # noqa: SIM905
    setattr(Lowered, _name, _of_content(_name))


def tensors_in(args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, (*args, *kwargs.values()))
    return found


class _Current(threading.local):
    session: "Session | None" = None


current = _Current()


class Session:
    """One run of a function on lowered values. `bridge` is `bridge.call`."""

    def __init__(self, level: Level, bridge: Callable[..., Any]) -> None:
        self.level, self.bridge, self.parent = level, bridge, current.session
        self.keys = private.included_keys(), private.excluded_keys()
        self.modes = torch.is_grad_enabled(), private.forward_grad_enabled()
        self.operators = _Operators(self)
        self.layers: list[Any] = []  # the caller's transforms
        self.hidden: dict[int, tuple[Tensor, Tensor]] = {}  # holding a tensor keeps its id in use
        self.detached: list[Tensor] = []
        self.doubt: str | None = (
            None  # why torch's formula for a gradient may not hold beyond t = 0
        )
        self.closed = self.is_below = self.in_backward = False

    def call(self, f: Callable[..., Any], args: Any) -> Any:
        # Any argument may turn out to be one that the function differentiates in.
        args = private.tree_map(lambda x: self.lowered(x, True), args)
        self.layers = private.replace_layers([])
        try:
            for _ in self.layers:
                private.add_vmap_layer(1, "same")
            current.session = self
            with (
                torch.enable_grad(),
                torch.autograd.set_multithreading_enabled(False),
                sdpa_kernel(SDPBackend.MATH),
                _Functions(self),
                self.operators,
            ):
                result = f(*args)
        finally:
            private.replace_layers(self.layers)
            current.session, self.closed = self.parent, True
            self.hidden.clear()
        while self.detached:
            levels.warn_if_marked(self.detached.pop())
        return private.tree_map(self.content, result)

    def lowered(self, content: Tensor, requires_grad: bool = False, offset: int = 0) -> Tensor:
        with private.without_torch_function():
            shape, strides = content.shape, content.stride()
            options = {"dtype": content.dtype, "device": content.device}
        x = private.make_wrapper(
            Lowered, shape, strides, offset, requires_grad=requires_grad, **options
        )
        x.content, x.session = content, self
        return x

    def owns(self, x: Any) -> bool:
        return type(x) is Lowered and x.session is self

    def content(self, x: Any) -> Any:
        return x.content if self.owns(x) else x

    def is_at_ground(self) -> bool:
        """Whether none of the function's own transforms is running."""
        return bool(private.count_layers() <= len(self.layers))

    def hide(self, x: Tensor) -> Tensor:
        """`x`, with what belongs to the caller lowered: its polynomials and its wrappers."""
        if id(x) in self.hidden:
            return self.hidden[id(x)][1]
        place = private.transform_level(x)
        if place > len(self.layers):
            inner = private.unwrap(x)
            if (replacement := self.hide(inner)) is inner:
                return x
            result = private.wrap_like(replacement, x)
        elif type(x) is Taylor and x._level.rank <= self.level.rank:
            result = self.lowered(x)
        elif place > 0:
            if self.owns(innermost(x)):
                raise NotImplementedError(
                    "A tensor of a torch.func transform around jet met a Taylor value out of its "
                    "sight, as in a TorchScript module. Pass the tensor as an argument."
                )
            result = self.lowered(x, x.requires_grad)
        else:
            return x
        self.hidden[id(x)] = x, result
        return result

    @contextmanager
    def below(self) -> Iterator[None]:
        """A context for calls on contents, with the layers that the caller of `jet` had."""
        with ExitStack() as stack:
            stack.enter_context(private.with_torch_function())
            if not (self.closed or self.is_below):
                stack.enter_context(private.without_mode(self.operators))
                stack.enter_context(private.with_layers(self.layers))
                stack.enter_context(private.force_keys(*self.keys))
                stack.enter_context(private.without_autocast())
                stack.enter_context(torch.set_grad_enabled(self.records()))
                stack.enter_context(private.set_forward_grad_enabled(self.modes[1]))
                stack.callback(self._return, current.session, levels.current.level)
                current.session, levels.current.level, self.is_below = self.parent, self.level, True
            yield

    def records(self) -> bool:
        """Whether the caller's autograd is to see what happens to the contents now."""
        return self.modes[0] and torch.is_grad_enabled()

    def _return(self, session: "Session | None", level: Level) -> None:
        current.session, levels.current.level, self.is_below = session, level, False

    def run(self, op: OpOverload, args: Any, kwargs: dict[str, Any]) -> Any:
        first: Any = args[0] if args else None
        if self.is_below and any(
            self.owns(x) and x.requires_grad for x in tensors_in(args, kwargs)
        ):
            raise NotImplementedError(
                "In a function that uses autograd or TorchScript, a custom Function, a rule or "
                "the f of funm closes over a tensor with a gradient. Pass it as an argument."
            )
        if self.closed and polynomials_in(map(self.content, tensors_in(args, kwargs))):
            raise RuntimeError(
                f"{op} met a Taylor value that was kept from a finished call of jet. Return such "
                "a value from the function instead of storing it."
            )
        # autograd takes copies of what it saves, without a trip through the dispatcher.
        if op is _aten.detach.default and (self.in_backward or not private.was_dispatched()):
            return _placed(self.lowered(first.content), first) if self.owns(first) else op(first)
        if op in private.OF_LAYOUTS or _is_meta(kwargs):
            result = op(*map_tensors(_blank, args), **kwargs)
            if _is_meta(kwargs) or not isinstance(result, Tensor):
                return result
            return _placed(self.result(result), args[1])
        contents = map_tensors(self.content, args)
        options = {name: map_tensors(self.content, x) for name, x in kwargs.items()}
        is_mutable = private.schema(op).is_mutable
        if is_mutable and has_tag(op, "inplace_view") and self.owns(first):
            with self.below():
                first.content = (functional_form(op) or op)(*contents, **options)
            return reshape_in_place(first, self.lowered(first.content))
        if is_mutable:
            self._check_target(kwargs.get("out", first), contents)
        with self.below():
            result = map_tensors(_resolved, op(*contents, **options))
            if op is _aten.new_empty.default and varies(contents[0]) and is_inexact(result.dtype):
                # torch may take several views of it before it writes, as in circular padding.
                result = Taylor(series(result.zero_(), contents[0]._cell.count))
            if op in _MAGNITUDES and varies(result):
                Y = result.coefficients
                if anywhere((Y[0] == 0) & (Y[1:] != 0).any(0)):
                    self.doubt = _KINK
            if op.overloadpacket in _DIVIDING and varies(contents[0]):
                self.doubt = _DIVISION.format(op.overloadpacket.__name__.strip("_"))
        given = {id(self.content(x)): x for x in tensors_in(args, kwargs)} if is_mutable else {}
        result = map_tensors(lambda y: given[id(y)] if id(y) in given else self.result(y), result)
        if op is _aten.detach.default and type(contents[0]) is Taylor:
            self.detached.append(result := _placed(result, first))
        elif op.is_view and self.owns(first):
            with private.without_torch_function(), private.without_transforms():
                memory = torch.empty(2**40, dtype=first.dtype, device="meta")
                layout = memory.as_strided(first.shape, first.stride(), first.storage_offset())
                places = op(layout, *args[1:], **kwargs)
            result = private.tree_map(_placed, result, places)
        return result

    def grad_without_graph(self, *args: Any, **kwargs: Any) -> Any:
        """Some formulas that torch uses without a graph, as for `cumprod`, hold at t = 0 alone."""
        modes, self.modes = self.modes, (False, self.modes[1])
        try:
            kwargs["create_graph"] = True
            results = torch.autograd.grad(*args, **kwargs)
            return map_tensors(Tensor.detach, results)
        finally:
            self.modes = modes

    def result(self, y: Tensor) -> Tensor:
        """Constants are lowered too, since a polynomial may later be written to them."""
        if type(y) is Taylor or private.is_wrapped(y):
            return self.lowered(y)
        if self.closed or self.is_below or not is_inexact(y.dtype) or y.layout != torch.strided:
            return y
        return self.lowered(y)

    def _check_target(self, target: Any, contents: Any) -> None:
        if isinstance(target, Tensor) and not self.owns(target):
            sources = [x for x in tensors_in(contents, {}) if x is not target]
            with self.below():
                if any(type(x) is Taylor or (self.records() and is_tracked(x)) for x in sources):
                    raise RuntimeError(
                        "In a function that uses autograd, torch.func or TorchScript, a Taylor "
                        "value cannot be written to a tensor that was made outside it. Write to "
                        "a clone, or build the result out of place."
                    )


def _placed(x: Tensor, model: Tensor) -> Tensor:
    """`x` at the offset of `model`. By it, `torch.func` finds a view that has been written to."""
    with private.without_torch_function():
        offset = model.storage_offset()
    if type(x) is not Lowered or offset == 0:
        return x
    return x.session.lowered(x.content, offset=int(offset))


def _is_meta(kwargs: dict[str, Any]) -> bool:
    return bool(kwargs.get("device") == torch.device("meta"))


def _blank(x: Tensor) -> Tensor:
    """Forward mode compares the memory of a value with that of its tangent."""
    return torch.empty_strided(x.shape, x.stride(), dtype=x.dtype, device=x.device)


def _resolved(y: Tensor) -> Tensor:
    """A wrapper does not show the lazy bits of its content."""
    return y if type(y) is Taylor else y.resolve_conj().resolve_neg()


class _Operators(private.DispatchMode):
    """Brings the session the operators that make new tensors from constants, too."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        session, kwargs = self.session, kwargs or {}
        if any(kind is not Lowered and kind.__module__.startswith("torch_utp") for kind in types):
            return NotImplemented  # a nested jet comes first
        tensors = tensors_in(args, kwargs)
        if any(map(session.owns, tensors)):
            return session.run(func, args, kwargs)
        aliases = private.schema(func).is_mutable or func.is_view
        is_meta = _is_meta(kwargs) or any(x.is_meta for x in tensors)
        if func is not _aten.lift_fresh.default and (aliases or is_meta):
            return func(*args, **kwargs)
        # Compiled code, such as TorchScript's `tensor`, writes to the memory that it asks for.
        if session.is_below or func in (private.ZERO_TENSOR, _aten.empty.memory_format):
            return func(*args, **kwargs)
        return session.run(func, args, kwargs)


class _Functions(TorchFunctionMode):
    """Lowers what the function closes over, and takes the calls that are no operators."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session = session

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        session, kwargs = self.session, kwargs or {}
        if session.is_below:
            return func(*args, **kwargs)
        if func is Tensor.backward or func is torch.autograd.backward:
            raise RuntimeError(
                "Inside jet, backward() would leave Taylor values in the .grad of parameters. Use "
                "torch.autograd.grad."
            )
        if func is torch.autograd.grad and (unseen := polynomials_in(args[1:2])):
            raise unfollowed("torch.autograd.grad", unseen)
        args = map_tensors(session.hide, args)
        kwargs = {name: map_tensors(session.hide, x) for name, x in kwargs.items()}
        if func == _GET_DATA:
            func = Tensor.detach
        elif func in _BRIDGED or (
            func in RULES and not isinstance(func, (OpOverload, OpOverloadPacket))
        ):
            found = tensors_in(args, kwargs)
            if not polynomials_in(found) and any(session.owns(innermost(x)) for x in found):
                func = partial(session.bridge, session, func)
        elif func is torch.empty:
            func = torch.zeros if "memory_format" not in kwargs else func  # which is lowered
        elif func is private.custom_function_call and session.is_at_ground():
            func, args = args[0].apply, args[1:]
        elif func is torch.lstm:
            func = partial(unfused, func)
        if func is torch.autograd.grad and (doubt := session.doubt):
            session.doubt = None
            warn(f"torch_utp: the function takes a gradient after {doubt}")
        before = session.in_backward
        session.in_backward = before or func is torch.autograd.grad
        if func is torch.autograd.grad and not kwargs.get("create_graph"):
            func = session.grad_without_graph
        try:
            with private.with_layers([]) if session.is_at_ground() else nullcontext():
                return func(*args, **kwargs)
        finally:
            session.in_backward = before
