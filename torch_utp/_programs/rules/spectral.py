"""`funm` and `svd_funm` take `Taylor` values themselves, since f may hold some too."""

from typing import Any

from torch import Tensor

from ... import linalg
from ..._engine.table import Rule, register_rule
from . import own_linalg  # noqa: F401  (its rules come first, and these replace two of them)


def _on_one_coefficient(function: Any) -> Rule:
    def rule(A: Tensor, f: Any) -> Tensor:
        return function(A.unsqueeze(0), f).squeeze(0)

    return rule


for _public in (linalg.funm, linalg.svd_funm):
    register_rule(_public)(_on_one_coefficient(_public.__wrapped__))  # type: ignore[attr-defined]
