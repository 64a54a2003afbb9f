"""Losses that torch's decompositions do not serve."""

import torch
from torch import Tensor

from ..table import rule_for
from .constant import at_base_point


@rule_for("binary_cross_entropy")
def _binary_cross_entropy(
    p: Tensor, target: Tensor, weight: Tensor | None = None, reduction: int = 1
) -> Tensor:
    """torch's decomposition checks the domain with an assertion that `vmap` cannot run."""
    at_base_point(torch.ops.aten.binary_cross_entropy, p, target)  # this checks it
    loss = (target - 1) * (-p).log1p().clamp(min=-100) - target * p.log().clamp(min=-100)
    loss = loss if weight is None else loss * weight
    return loss if reduction == 0 else loss.mean() if reduction == 1 else loss.sum()
