"""Operators whose result does not vary with t: they read coefficient 0 and return constants."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..levels import current
from ..table import each_overload, rule_for
from ..value import Taylor, base_point, is_inexact, map_tensors, varies

_PIECEWISE_CONSTANT = """
    eq ne lt le gt ge equal allclose isclose is_nonzero isnan isinf isfinite isposinf isneginf
    signbit logical_and logical_or logical_xor logical_not any all count_nonzero nonzero
    argmax argmin argsort searchsorted bucketize sign floor ceil round trunc floor_divide heaviside
    linalg_matrix_rank
"""
_SHAPE_ONLY = """
    empty_like zeros_like ones_like full_like rand_like randn_like randint_like
    new_empty new_empty_strided new_zeros new_ones new_full is_same_size
"""


def at_base_point(op: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    def value(x: Any) -> Tensor:
        return current.level.shared(base_point(x)) if varies(x) else x

    return op(*map_tensors(value, args), **{k: map_tensors(value, v) for k, v in kwargs.items()})


each_overload(_PIECEWISE_CONSTANT + _SHAPE_ONLY, lambda op: partial(at_base_point, op))


@rule_for("detach")
def _detach(x: Taylor) -> Tensor:
    value = at_base_point(Tensor.detach, x).clone()
    current.level.keep_unchanged(value)
    return value


@rule_for("_to_copy")
def _to_copy(
    x: Taylor, *, memory_format: torch.memory_format | None = None, **options: Any
) -> Tensor:
    if is_inexact(options.get("dtype") or x.dtype):
        return Taylor(private.TO_COPY(x.coefficients, **options))
    return at_base_point(private.TO_COPY, x, **options)
