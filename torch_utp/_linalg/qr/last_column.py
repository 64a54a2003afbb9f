"""The last column of a real square Q, as a function of the others.

The rules of `qr` find its derivative as a difference of terms that are divided by the last pivot.
The derivative itself does not grow as that pivot shrinks, so digits cancel. In a wide matrix their
error would spread to all the later columns of R.
"""

import torch
from torch import Tensor

from ... import _series
from ..matmul.rules import product


def with_last_from_others(Q: Tensor) -> Tensor:
    """The same series, and in coefficient 0 exactly the same numbers."""
    others = Q[..., :-1]
    start = _series.constant(Q[0, ..., -1:].detach(), len(Q))
    moved = others - _series.constant(others[0].detach(), len(Q))
    overlaps = product(moved.mT, start)
    length = _series.sqrt(_series.identity(Q, 1) - product(overlaps.mT, overlaps))
    return torch.cat([others, _series.divide(start - product(others, overlaps), length)], -1)


def onto_others(Q: Tensor, Q_bar: Tensor) -> Tensor:
    """A cotangent with the same effect, whose last column is zero."""
    turn = product(Q[..., -1:], product(Q_bar[..., -1:].mT, Q[..., :-1]))
    return torch.nn.functional.pad(Q_bar[..., :-1] - turn, (0, 1))
