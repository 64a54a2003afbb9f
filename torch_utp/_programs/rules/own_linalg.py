"""`torch_utp.linalg`: each function's rule is its namesake on coefficient tensors."""

import inspect
from typing import Any

from torch import Tensor

from ... import linalg
from ..._engine.table import Rule, count_coefficients, missing_rule, register_rule
from ..._engine.value import Taylor, is_inexact, map_tensors, series, varies
from ..._linalg.one_coefficient import OPERANDS
from . import factorizations


def _on_coefficients(public: str, function: Any) -> Rule:
    signature = inspect.signature(function)
    title = f"torch_utp.linalg.{public}"

    def rule(*args: Any, **kwargs: Any) -> Any:
        arguments = signature.bind(*args, **kwargs).arguments
        D = count_coefficients(*arguments.values())
        for name, value in arguments.items():
            if name in OPERANDS and isinstance(value, Tensor):
                arguments[name] = series(value, D)
            elif varies(value):
                raise missing_rule(title, f"whose argument `{name}` varies")
        return map_tensors(as_result, function(**arguments))

    return rule


def as_result(result: Tensor) -> Tensor:
    """Coefficients become a polynomial. Ranks, pivots and empty placeholders stay."""
    return Taylor(result) if is_inexact(result.dtype) and len(result) else result


for _name in linalg.__all__:
    _public = getattr(linalg, _name)
    _function = getattr(factorizations, f"tracked_{_name}", _public.__wrapped__)
    register_rule(_public)(_on_coefficients(_name, _function))
