"""Support for offering a function of polynomials on ordinary tensors, the case D = 1."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from torch import Tensor
from torch.overrides import handle_torch_function, has_torch_function

from . import _checks

_P = ParamSpec("_P")
_R = TypeVar("_R")


def ordinary(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Declare a member of `torch_utp.linalg`. Like torch's own, it honours __torch_function__."""

    @functools.wraps(function)
    def public(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        given = (*args, *kwargs.values())
        if has_torch_function(given):
            return handle_torch_function(public, given, *args, **kwargs)
        return function(*args, **kwargs)

    public.__module__ = "torch_utp.linalg"
    return public


def as_series(function: str, name: str, X: Tensor) -> Tensor:
    """View matrices ``(*batch, M, N)`` as polynomials of one coefficient."""
    _checks.dense(f"linalg.{function}", name, X)
    if X.dim() < 2:
        raise ValueError(
            f"linalg.{function}: {name} must have shape (*batch, M, N), got shape "
            f"{tuple(X.shape)}. For a single column pass {name}.reshape(-1, 1)."
        )
    return X.unsqueeze(0)
