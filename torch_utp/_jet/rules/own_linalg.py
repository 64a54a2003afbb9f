"""`torch_utp.linalg`: each function's rule is its namesake on coefficient tensors."""

import inspect
from typing import Any

from torch import Tensor

from ... import _eigh, _functions, _qr, _solvers, linalg
from ..table import Rule, count_coefficients, missing_rule, register_rule
from ..value import Taylor, is_inexact, map_tensors, series, varies
from . import factorizations

_OPERANDS = ("A", "B")


def _on_coefficients(public: str, function: Any) -> Rule:
    signature = inspect.signature(function)
    title = f"torch_utp.linalg.{public}"

    def rule(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        D = count_coefficients(*arguments.values())
        for name, value in arguments.items():
            if name in _OPERANDS and isinstance(value, Tensor):
                arguments[name] = series(value, D)
            elif varies(value):
                raise missing_rule(title, f"whose argument `{name}` varies")
        return map_tensors(as_result, function(**arguments))

    return rule


def as_result(result: Tensor) -> Tensor:
    """Coefficients become a polynomial. Ranks, pivots and empty placeholders stay."""
    return Taylor(result) if is_inexact(result.dtype) and len(result) else result


for _name in linalg.__all__:
    _home = next(m for m in (_solvers, _functions, _qr, _eigh) if hasattr(m, _name))
    _function = getattr(factorizations, f"tracked_{_name}", getattr(_home, _name))
    register_rule(getattr(linalg, _name))(_on_coefficients(_name, _function))
