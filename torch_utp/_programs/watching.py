"""A mode that looks for the first tie of a run."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._engine.value import Taylor
from .._runtime import torch_private as private
from .._runtime.compiling import opaque
from .._runtime.report import TieWarning, muted, warn
from . import tie_policy
from .batches import unwrapped
from .calls import FACTORIZATIONS, operands
from .foreign.unfolding import NORMS, is_spectral_norm, unfolded
from .tracking import is_tracked
from .transform import uncompiled


class Seen:
    """A call that has met a tie. A later run need not repeat it."""

    def __init__(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        self.func, self.names, self.result = func, list(kwargs), result
        self.arguments = *args, *kwargs.values()
        self.versions = self._versions()

    def _versions(self) -> list[int]:
        parts = self.result if isinstance(self.result, tuple) else ()
        return versions([x for x in (*self.arguments, *parts) if isinstance(x, Tensor)])

    def answers(self, func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
        arguments = *args, *kwargs.values()
        return (
            (func, list(kwargs), len(arguments)) == (self.func, self.names, len(self.arguments))
            and self._versions() == self.versions
            and all(map(_is_same, arguments, self.arguments))
        )


def _is_same(x: Any, y: Any) -> bool:
    if not isinstance(x, Tensor):
        return bool(x == y)
    (X, batches), (Y, others) = unwrapped(x), unwrapped(y)
    return batches == others and X.dtype == Y.dtype and X.equal(Y)


def versions(tensors: list[Tensor]) -> list[int]:
    return [0 if x.is_inference() else private.version_of(x) for x in tensors]


class Watch(TorchFunctionMode):
    """Finds the first tie, or near tie, that a derivative may pass."""

    seen: Seen | None = None

    @opaque
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in FACTORIZATIONS:
            return _factorize(self, func, args, kwargs)
        if func in NORMS and is_spectral_norm(func, args, kwargs):
            with self:
                return unfolded(func, *args, **kwargs)
        return func(*args, **kwargs)


@uncompiled
def _factorize(watch: Watch, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    # Forward mode warns of a tie at once, although these tangents are about to be replaced.
    held: list[str] = []
    outer, muted.held = muted.held, held
    try:
        result = func(*args, **kwargs)
    finally:
        muted.held = outer
    watch.seen = watch.seen or _look(func, args, kwargs, result)
    for message in () if watch.seen else held:  # of a tie with a value that a subset leaves out
        warn(message, TieWarning)
    return result


def _look(func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Seen | None:
    singular, only_values = FACTORIZATIONS[func]
    w = result[singular and not only_values] if isinstance(result, tuple) else result
    while isinstance(w, Taylor):
        w = w.coefficients[0]
    values = tie_policy.singular_spectrum(w.detach(), operands(args, kwargs)[0]) if singular else w
    tied = tie_policy.FIRST_ORDER.sees_tie(values, kwargs.get("rtol"), not only_values)
    return Seen(func, args, kwargs, result) if tied and is_tracked(w) else None
