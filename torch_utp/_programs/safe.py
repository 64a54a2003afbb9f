"""`tie_safe`: plain autograd, unless a factorization meets a tie.

Then `replay` serves most programs. Any other runs again in Taylor arithmetic, with
x + t (v + dx) for every tensor x that carries a derivative dx. Coefficient 1 of the result is
linear in v + dx, so its derivative is the one that is wanted.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor
from torch.nn import Module

from .._engine.cells import Cell
from .._engine.levels import anywhere, in_custom_function
from .._engine.table import aten
from .._engine.value import Taylor, is_inexact, wrap
from .._runtime import torch_private as private
from .._series.arithmetic import with_value
from .._series.symmetry import hermitian
from . import tie_policy
from .foreign.entry import enter, scripts
from .foreign.unfolding import Scripts
from .judging import Directions, Line, judge
from .last_order import first_order
from .replay.replaying import replay
from .replay.taping import Tape
from .rewinding import Rewinder, eagerly, rewinder
from .substitution import substituting
from .tracking import is_tracked
from .transform import push_forward, uncompiled
from .watching import Seen, Watch, versions

_F = TypeVar("_F", bound=Callable[..., Any])

# These read one triangle, but torch gives both a share of the gradient.
_HERMITIAN = {
    *(torch.linalg.eigh, torch.linalg.eigvalsh, torch.linalg.cholesky, torch.linalg.cholesky_ex),
    *aten("linalg_eigh linalg_eigh.default linalg_eigvalsh.default linalg_cholesky.default"),
}
_NUMBERS = {
    Tensor.item,
    Tensor.tolist,
    Tensor.__float__,
    Tensor.__format__,
    *aten("item.default"),
    private.TO_NUMBER,
}


def tie_safe(f: _F) -> _F:
    """The function or module `f`, with first derivatives that are exact at ties.

    That holds wherever `f` as a whole is smooth, in both modes of autograd and under `torch.func`,
    for its arguments and for the parameters that it closes over. Where `f` has no derivative there
    is a `TieWarning`. At a tie `f` runs again, and a higher derivative raises.

    For a module, the result is a module that shares its parameters, buffers and their names.
    """
    if isinstance(f, Module):
        return cast("_F", TieSafe(f))
    if not callable(f):
        raise TypeError(
            f"tie_safe needs a function or a module, not a {type(f).__name__}: tie_safe(f)(x)."
        )

    @functools.wraps(f)
    def safe(*args: Any, **kwargs: Any) -> Any:
        return _call(f, args, kwargs)

    return cast("_F", safe)


class TieSafe(Module):
    """A module with the contents of another, whose calls it passes on."""

    __wrapped__: Module

    def __init__(self, module: Module) -> None:
        super().__init__()
        shared = "_parameters", "_buffers", "_non_persistent_buffers_set", "_modules", "training"
        vars(self).update({name: getattr(module, name) for name in shared}, __wrapped__=module)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return _call(self.__wrapped__, args, kwargs)

    def train(self, mode: bool = True) -> "TieSafe":
        self.training = self.__wrapped__.train(mode).training
        return self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)


@uncompiled
def _call(f: Callable[..., Any], args: Any, kwargs: dict[str, Any], waits: bool = True) -> Any:
    if tie_policy.is_enclosed() or not (torch.is_grad_enabled() or private.in_dual_level()):
        return f(*args, **kwargs)
    tensors = [x for x in args if isinstance(x, Tensor)]
    given = args
    if kwargs or len(tensors) < len(args):
        given = private.tree_leaves((args, kwargs))
        tensors = [x for x in given if isinstance(x, Tensor)]
    before, device = versions(tensors), _device(f, tensors)
    with rewinder(f, device, given) as rewind:
        with scripts, Scripts(everything=False), Watch() as watch:
            result = f(*args, **kwargs)
        if watch.seen is None:
            return result
        if versions(tensors) != before:
            raise RuntimeError(
                "torch_utp.tie_safe: at a tie the function must run again, but it has written to "
                "an argument. Compute out of place, or clone the argument inside the function."
            )
        finish = rewind.here()
        try:
            with eagerly, scripts, Scripts(everything=True):
                return _at_tie(lambda: f(*args, **kwargs), result, watch.seen, rewind, waits)
        finally:
            finish()


def _at_once(tape: Tape) -> Any:
    """`tie_safe(tape)()`, with no test left to the backward pass."""
    return _call(lambda _: tape(), (torch.empty(0, device=tape.device),), {}, waits=False)


def _device(f: Any, tensors: list[Tensor]) -> torch.device:
    """The device whose random numbers `f` may draw, besides those of the CPU."""
    for x in tensors or (f.parameters() if isinstance(f, Module) else ()):
        return x.device
    return torch.device("cuda" if torch.cuda.is_initialized() else "cpu")


def _at_tie(f: Callable[[], Any], result: Any, seen: Seen, rewind: Rewinder, waits: bool) -> Any:
    """`result`, which `f` has returned, with exact derivatives."""
    leaves, structure = private.tree_flatten(result)
    for leaf in leaves:
        if not isinstance(leaf, Tensor) and any(
            map(torch.is_tensor, getattr(leaf, "__dict__", {}).values())
        ):
            raise TypeError(
                f"torch_utp.tie_safe cannot reach the tensors inside a {type(leaf).__name__}. "
                "Return them as they are, or in tuples, lists and dicts."
            )
    if (replayed := replay(f, leaves, seen, rewind, _at_once if waits else None)) is not None:
        return private.tree_unflatten(replayed, structure)
    verdict = judge(functools.partial(_along, f), 1, rewind.device, rewind)
    if not (verdict.tied or verdict.reach):
        return result
    rewind()
    draw = Directions()

    def moving(x: Tensor) -> Tensor:
        return torch.stack([x.detach(), with_value(x, draw(x))])

    with tie_policy.following(tie_policy.Policy(1, smooth=True, linear=True, reach=verdict.reach)):
        series = private.tree_leaves(_along(f, moving, None))

    def exact(y: Any, Y: Any, rough: Tensor | None) -> Any:
        if rough is None or not (isinstance(y, Tensor) and is_tracked(y)):
            return y
        # Beside a tie, an entry that is not smooth through it has the derivative that torch finds.
        if not verdict.tied and anywhere(rough):
            return y
        return y.detach() + first_order(Y[1:], rough.unsqueeze(0)).squeeze(0)

    leaves = list(itertools.starmap(exact, zip(leaves, series, verdict.rough, strict=True)))
    return private.tree_unflatten(leaves, structure)


def _along(f: Callable[[], Any], line: Line, witness: Tensor | None) -> Any:
    """The coefficients of `f()`, with `line(x)` in place of each x that carries a derivative."""
    reverse, lifted = torch.is_grad_enabled(), {}

    def run(t: Taylor) -> Any:
        def substitute(func: Any, x: Tensor) -> Tensor:
            if in_custom_function() and not t._level.opened_in_custom_function:
                return x
            if not isinstance(x, Taylor) and is_inexact(x.dtype) and is_tracked(x):
                if id(x) not in lifted:
                    with torch.set_grad_enabled(reverse), private.without_torch_function():
                        lifted[id(x)] = x, wrap(Cell(line(x)), t._level, x.stride())
                x = lifted[id(x)][1]
            if not isinstance(x, Taylor):
                return x
            if func in _NUMBERS or (reverse and not torch.is_grad_enabled()):
                return x.detach()  # what is a constant to autograd must be one to jet
            if func in _HERMITIAN and x._level is t._level:
                X = x.coefficients
                return wrap(Cell(torch.cat([X[:1], hermitian(X[1:])])), t._level)
            return x

        with substituting(substitute), Scripts(everything=True):
            result = enter(f, may_lower=False)
        return private.tree_map(lambda y: substitute(None, y) if torch.is_tensor(y) else y, result)

    return push_forward(run, (line(torch.zeros(())).detach(),), witness, own=True)
