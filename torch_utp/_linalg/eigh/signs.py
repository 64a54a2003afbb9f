"""The rule that fixes the sign, or phase, of each eigenvector."""

import torch
from torch import Tensor

from ... import _series
from ..._runtime.thresholds import thresholds


def leading_rows(V0: Tensor) -> Tensor:
    """For each column, the first row whose entry is largest in magnitude, up to rounding."""
    size = V0.detach().abs()
    below = size < (1 - thresholds(V0.dtype).leading_slack) * size.amax(-2, keepdim=True)
    return torch.where(below, V0.shape[-2], _rows(V0)).amin(-2, keepdim=True)


def leading_entries(V0: Tensor) -> Tensor:
    """True in the `leading_rows`."""
    return (
        torch.zeros_like(V0, dtype=torch.bool)
        if V0.shape[-2] == 0
        else _rows(V0) == leading_rows(V0)
    )


def _rows(X: Tensor) -> Tensor:
    return torch.arange(X.shape[-2], dtype=torch.int32, device=X.device).unsqueeze(-1)


def phases(V: Tensor) -> Tensor:
    """The unit factors that give the columns of V the signs of `eigh`."""
    leading = leading_entries(V[0])
    if not V.is_complex():
        sign = (V[:1].detach() * leading).sum(-2, keepdim=True).sign()
        return _series.constant(sign[0], V.shape[0])
    entry = (V * leading).sum(-2, keepdim=True)
    entry = entry / entry[0].detach().abs()
    return _series.inverse_phase(entry)


def with_phase(V: Tensor, dV: Tensor) -> Tensor:
    """dV plus the turn of each column that keeps the phase of its leading entry."""
    if not V.is_complex():
        return dV
    leading = V[:1] * leading_entries(V[0])
    turn = _series.divide(_overlap(leading, dV).imag, _overlap(leading, V).real)
    return dV - 1j * _series.multiply(V, turn)


def without_phase(V: Tensor, V_bar: Tensor) -> Tensor:
    """The transpose of `with_phase`: the cotangent of V before its phases are pinned."""
    if not V.is_complex():
        return V_bar
    leading = V[:1] * leading_entries(V[0])
    turn = _series.multiply(V.conj(), V_bar).sum(-2, keepdim=True).imag
    return V_bar - 1j * _series.divide(turn, _overlap(leading, V).real) * leading


def _overlap(leading: Tensor, X: Tensor) -> Tensor:
    return (leading.conj() * X).sum(-2, keepdim=True)
