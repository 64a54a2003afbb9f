"""The last column of a square Q, which up to its phase is a function of the others.

The rules of `qr` find its derivative as a difference of terms that are divided by the last pivot.
Only the phase moves faster as that pivot shrinks, so digits cancel. In a wide matrix their error
would spread to all the later columns of R.
"""

import torch
from torch import Tensor

from ... import _series
from ..matmul.rules import product
from .complement import orthonormal


def with_last_from_others(Q: Tensor) -> Tensor:
    """The same series, and in coefficient 0 exactly the same numbers."""
    is_last = torch.arange(Q.shape[-1], device=Q.device) == Q.shape[-1] - 1
    start = _series.constant(Q[0].detach(), len(Q))
    # QR would spread a NaN to the coefficients before it.
    lost = ~Q.isfinite() if len(Q) > 1 else None
    X = orthonormal(torch.where(is_last if lost is None else is_last | lost, start, Q))
    if Q.is_complex():
        phase = _series.inverse_phase(product(Q[..., -1:].mH, X[..., -1:]))
        X = torch.where(is_last, _series.multiply(X, phase), X)
    X = torch.cat([_series.with_value(X[:1], start[:1]), X[1:]])
    return X if lost is None else torch.where(lost, Q, X)


def onto_others(Q: Tensor, Q_bar: Tensor) -> Tensor:
    """A cotangent with the same effect, whose last column acts only on the phase."""
    last = Q[..., -1:]
    turns = product(Q_bar[..., -1:].mH, Q)
    own = turns[..., -1:]
    return torch.cat(
        [Q_bar[..., :-1] - product(last, turns[..., :-1]), product(last, (own.mH - own) / 2)], -1
    )
