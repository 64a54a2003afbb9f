"""Running the compiled kernels of the matrix functions, with blocked code for what they leave."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel, Use
from ..._runtime.memory import new
from ..._runtime.passes import first_pass, second_pass

# The kernel takes powers below this in size. Its workspace doubles with each direction.
LARGEST_POWER, _MOST_DIRECTIONS = 9, 6

_Blocked = Callable[..., Tensor]


def exponential(blocked: _Blocked, A: Tensor, E: Tensor | None) -> Tensor:
    return _frechet(Kernel.EXPONENTIAL, blocked, (A, E), (), 0.0)


def fractional(blocked: _Blocked, arguments: Sequence[Any], p: float | None) -> Tensor:
    """The power p, or the logarithm for None. The arguments start with A, E, w and V."""
    if p is not None and abs(p) >= LARGEST_POWER:
        return blocked(*arguments)
    return _frechet(Kernel.FUNCTION, blocked, arguments, arguments[2:4], p or 0.0)


def _frechet(
    kernel: int, blocked: _Blocked, arguments: Sequence[Any], hints: Sequence[Tensor], p: float
) -> Tensor:
    A, E = arguments[:2]
    count = 0 if E is None else E.shape[-3]
    if count > _MOST_DIRECTIONS or (backend := compiled_for("function", A)) is None:
        return blocked(*arguments)
    F, moves = new(A, *A.shape), None if E is None else E.movedim(-3, 0).flatten(0, 1)
    info = first_pass(backend, kernel, (A, moves, *hints, F), Use.SERIES, p, count + 1)
    second_pass(info, blocked, arguments, [F])
    return F
