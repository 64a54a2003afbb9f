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


def pinned(U: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """Singular vectors, turned together until V has the signs of `eigh`."""
    if not V.is_complex():
        signs = phases(V[:1])
        return U * signs, V * signs
    turn = phases(V)
    return _series.multiply(U, turn), _series.multiply(V, turn)


def phase_change(V: Tensor, dV: Tensor) -> Tensor:
    """The angle by which dV turns the leading entry of each complex column."""
    leading = V[:1] * leading_entries(V[0])
    return _series.divide(_overlap(leading, dV).imag, _overlap(leading, V).real)


def with_phase(V: Tensor, dV: Tensor) -> Tensor:
    """dV plus the turn of each column that keeps the phase of its leading entry."""
    return dV - 1j * _series.multiply(V, phase_change(V, dV)) if V.is_complex() else dV


def without_phase(V: Tensor, V_bar: Tensor, *others: tuple[Tensor, Tensor]) -> Tensor:
    """The transpose of `with_phase`: the cotangent of V before its phases are pinned.

    ``others`` are matrices whose columns turn with those of V, each with its cotangent.
    """
    if not V.is_complex():
        return V_bar
    leading = V[:1] * leading_entries(V[0])
    turn, *more = (
        _series.multiply(X.conj(), X_bar).sum(-2, keepdim=True).imag
        for X, X_bar in ((V, V_bar), *others)
    )
    return V_bar - 1j * _series.divide(sum(more, turn), _overlap(leading, V).real) * leading


def _overlap(leading: Tensor, X: Tensor) -> Tensor:
    return (leading.conj() * X).sum(-2, keepdim=True)
