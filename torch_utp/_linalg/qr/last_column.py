"""The last column of a square Q, which up to its phase is a function of the others.

The rules of `qr` find its derivative as a difference of terms that are divided by the last pivot.
Only the phase moves faster as that pivot shrinks, so digits cancel. In a wide matrix their error
would spread to all the later columns of R.
"""

import torch
from torch import Tensor

from ... import _series
from ..matmul.rules import product


def with_last_from_others(Q: Tensor) -> Tensor:
    """The same series, and in coefficient 0 exactly the same numbers."""
    others, start = Q[..., :-1], _series.constant(Q[0].detach(), len(Q))
    one = _series.identity(Q, 1)
    overlaps = product((others - start[..., :-1]).mH, start[..., -1:])
    length = _series.sqrt((one - product(overlaps.mH, overlaps)).real)
    last = _series.divide(start[..., -1:] - product(others, overlaps), length)
    if Q.is_complex():
        phase = _series.inverse_phase(one + product((Q[..., -1:] - last).mH, last))
        last = _series.multiply(last, phase)
    return torch.cat([others, last], -1)


def onto_others(Q: Tensor, Q_bar: Tensor) -> Tensor:
    """A cotangent with the same effect, whose last column acts only on the phase."""
    last = Q[..., -1:]
    turns = product(Q_bar[..., -1:].mH, Q)
    own = turns[..., -1:]
    return torch.cat(
        [Q_bar[..., :-1] - product(last, turns[..., :-1]), product(last, (own.mH - own) / 2)], -1
    )
