"""A mode that looks for the first tie of a run."""

from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._engine.value import Taylor
from .._runtime import torch_private as private
from .._runtime.compiling import opaque
from . import tie_policy
from .calls import FACTORIZATIONS, operands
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
    return bool(x.dtype == y.dtype and x.equal(y) if isinstance(x, Tensor) else x == y)


def versions(tensors: list[Tensor]) -> list[int]:
    return [0 if x.is_inference() else private.version_of(x) for x in tensors]


class Watch(TorchFunctionMode):
    """Finds the first tie, or near tie, that a derivative may pass."""

    seen: Seen | None = None

    @opaque
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs) if kwargs else func(*args)
        if func in FACTORIZATIONS and self.seen is None:
            self.seen = _look(func, args, kwargs or {}, result)
        return result


@uncompiled
def _look(func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> Seen | None:
    singular, only_values = FACTORIZATIONS[func]
    w = result[singular and not only_values] if isinstance(result, tuple) else result
    while isinstance(w, Taylor):
        w = w.coefficients[0]
    if not (w.requires_grad or is_tracked(w)):
        return None
    if singular:
        w = tie_policy.singular_spectrum(w.detach(), operands(args, kwargs)[0])
    tied = tie_policy.FIRST_ORDER.sees_tie(w, kwargs.get("rtol"))
    return Seen(func, args, kwargs, result) if tied else None
