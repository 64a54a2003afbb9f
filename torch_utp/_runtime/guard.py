"""A check on values that works under vmap, torch.compile and torch.export."""

import torch
from torch import Tensor

from .dispatch import register
from .operator import Context, Operator
from .report import where


class Guard(Operator):
    schema = "guard(Tensor failed, str message) -> Tensor"

    @staticmethod
    def compute(failed: Tensor, message: str) -> Tensor:
        if failed.any():
            raise torch.linalg.LinAlgError(message.format(where=where(failed[0])))
        return failed.new_zeros(failed.shape)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, str], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


_guard = register(Guard)


def unless(failed: Tensor, message: str, X: Tensor) -> Tensor:
    """The matrix polynomial X, or a LinAlgError if the mask of the batch's shape marks an item.

    ``{where}`` in the message names the item. X passes through so that compilers keep the check.
    """
    return X.masked_fill(_guard(failed.unsqueeze(0), message)[..., None, None], torch.nan)
