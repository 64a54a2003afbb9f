"""Running the compiled kernels of the matrix functions, with blocked code for what they leave."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Given, Kernel, Use
from ..._runtime.memory import new
from ..._runtime.passes import first_pass, second_pass

# The Hermitian kernel takes powers below this in size. A workspace doubles with each direction.
LARGEST_POWER, _MOST_DIRECTIONS = 9, 6

_Blocked = Callable[..., Tensor]


def exponential(blocked: _Blocked, A: Tensor, E: Tensor | None) -> Tensor:
    return _frechet(Kernel.EXPONENTIAL, blocked, (A, E), (), 0.0)


def fractional(blocked: _Blocked, arguments: Sequence[Any], p: float | None) -> Tensor:
    """The power p, or the logarithm for None. The arguments start with A, E, w and V."""
    if p is not None and abs(p) >= LARGEST_POWER:
        return blocked(*arguments)
    return _frechet(Kernel.FUNCTION, blocked, arguments, arguments[2:4], p or 0.0)


def principal(blocked: _Blocked, arguments: Sequence[Any], p: float | None) -> Tensor:
    """As `fractional`, for the arguments A, E, T, V and W."""
    return _frechet(Kernel.PRINCIPAL, blocked, arguments, arguments[2:5], p or 0.0)


def given(A: Tensor) -> int:
    return Given.SINGLE if A.dtype.to_real() == torch.float32 else Given.DOUBLE


def _frechet(
    kernel: int, blocked: _Blocked, arguments: Sequence[Any], hints: Sequence[Tensor], p: float
) -> Tensor:
    A, E = arguments[:2]
    count = 0 if E is None else E.shape[-3]
    kind = "general" if kernel == Kernel.PRINCIPAL else "function"
    if count > _MOST_DIRECTIONS or (backend := compiled_for(kind, A)) is None:
        return blocked(*arguments)
    X, moves, option = A, None if E is None else E.movedim(-3, 0).flatten(0, 1), Use.SERIES
    if kernel == Kernel.PRINCIPAL:
        T, option = hints[0], given(A)
        X = T if len(A) == 1 else A.to(T.dtype)  # it does not read coefficient 0
        moves = moves if moves is None else moves.to(T.dtype)
    F = new(X, *A.shape)
    info = first_pass(backend, kernel, (X, moves, *hints, F), option, p, count + 1)
    if F.dtype != A.dtype:
        F = new(A, *A.shape).copy_(F if A.is_complex() else F.real)
    second_pass(info, blocked, arguments, [F])
    return F
