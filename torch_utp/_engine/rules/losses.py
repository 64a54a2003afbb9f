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
    return _reduced(loss, reduction)


@rule_for("multilabel_margin_loss_forward")
def _multilabel_margin_loss(x: Tensor, target: Tensor, reduction: int) -> tuple[Tensor, Tensor]:
    """torch's decomposition counts the padding after the last label."""
    is_label = at_base_point(torch.ops.aten.multilabel_margin_loss_forward, x, target, 0)[1]
    x, target = torch.atleast_1d(x, target)
    labels, others = (target < 0).cumsum(-1) == 0, is_label.reshape(x.shape) == 0
    counted = labels.unsqueeze(-1) & others.unsqueeze(-2)
    margins = 1 - x.gather(-1, target * labels).unsqueeze(-1) + x.unsqueeze(-2)
    loss = torch.where(counted, margins.relu(), 0).sum((-2, -1)) / x.shape[-1]
    return _reduced(loss, reduction), is_label


def _reduced(loss: Tensor, reduction: int) -> Tensor:
    return loss if reduction == 0 else loss.mean() if reduction == 1 else loss.sum()
