"""Showing `tie_safe` the operators inside TorchScript, and inside the norms that take an SVD.

Its modes see only calls from Python. So such a call descends with autograd and `torch.func` off,
and each operator that arrives is called from Python, with those layers on again.
"""

import re
import threading
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._engine import levels
from ..._engine.levels import Level
from ..._engine.table import aten
from ..._runtime import torch_private as private

# With the name of the argument that selects the norm, and its default.
NORMS = {
    torch.linalg.matrix_norm: ("ord", "fro"),
    torch.linalg.norm: ("ord", None),
    torch.linalg.cond: ("p", 2),
    torch.norm: ("p", "fro"),
    Tensor.norm: ("p", "fro"),
}
_COMPOSITES = aten("linalg_matrix_norm linalg_norm linalg_cond nuclear_norm")
_FACTORS = re.compile(r"aten::(linalg_(eigh|eigvalsh|svd|matrix_norm|norm|cond)|svd|nuclear_norm)")
_verdicts: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


class _Current(threading.local):
    level: Level | None = None  # in which `tie_safe` is running a function
    everything = False  # whether to unfold the scripts that hold no factorization too


current = _Current()


def is_spectral_norm(func: Any, args: Any, kwargs: dict[str, Any]) -> bool:
    """For a call of one of the `NORMS`."""
    name, default = NORMS[func]
    order = args[1] if len(args) > 1 else kwargs.get(name, default)
    if func in (torch.norm, Tensor.norm):  # for these, a number selects a norm of vectors
        return bool(order == "nuc")
    return order in (2, -2, "nuc") or (order is None and func is torch.linalg.cond)


def is_wanted(script: Any) -> bool:
    if current.level is not levels.current.level:
        return False
    if current.everything:
        return True
    if script not in _verdicts:
        _verdicts[script] = bool(_FACTORS.search(str(script.inlined_graph)))
    return _verdicts[script]


class Scripts:
    """A context in which the scripts that are called in the present level are unfolded."""

    def __init__(self, everything: bool) -> None:
        self.everything = everything

    def __enter__(self) -> None:
        self.outer = current.level, current.everything
        current.level, current.everything = levels.current.level, self.everything

    def __exit__(self, *_: object) -> None:
        current.level, current.everything = self.outer


class _Unfolding(private.DispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.keys = private.excluded_keys()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with private.force_keys(private.included_keys(), self.keys), private.with_torch_function():
            if op.overloadpacket in _COMPOSITES:
                return unfolded(private.run_composite, op, args, kwargs or {})
            return op(*args, **(kwargs or {}))


def unfolded(func: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    with _Unfolding(), private.without_torch_function(), private.without_upper_layers():
        return func(*args, **kwargs)
