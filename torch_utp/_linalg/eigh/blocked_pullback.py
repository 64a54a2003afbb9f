"""The reduced resolvent and the pullback of eigh, as derived in csrc/core/eigh/pullback.h."""

from typing import NamedTuple

import torch
from torch import Tensor

from ... import _series
from ..._runtime.codes import Status
from ..._runtime.thresholds import gap_rtol, thresholds
from ..._series.extremes import may_hold
from ..._series.products import convolve
from ..._series.symmetry import hermitian
from . import ties
from .signs import without_phase


def _status(w0: Tensor, rtol: float) -> Tensor:
    """Status.TIED for the items in which `ties.doubtful` may find something."""
    return ties.within(w0, gap_rtol(w0.dtype, 2) if rtol < 0 else rtol).any(-1) * Status.TIED


class Frame(NamedTuple):
    """All eigenpairs of coefficient 0, the first that is lifted, and the rule for ties."""

    spectrum: Tensor
    basis: Tensor
    start: int
    rtol: float


def lift(
    A: Tensor, w: Tensor, V: Tensor, R: Tensor, Z: Tensor, frame: Frame, L: Tensor | None
) -> None:
    chosen = slice(frame.start, frame.start + w.shape[-1])
    tied = ties.mask(frame.spectrum, frame.rtol)[..., chosen]
    H = (w[0].unsqueeze(-2) - frame.spectrum.unsqueeze(-1)).reciprocal_().masked_fill_(tied, 0)
    tied = tied[:, chosen]
    distinct = tied.is_cpu and int(tied.sum()) == w[0].numel()
    if distinct:
        R = R - _series.multiply(V, _series.multiply(V.conj(), R).sum(-2, keepdim=True))
    else:
        R = R - convolve(V, convolve(V.mH, R).masked_fill_(~tied, 0))
    for d in range(len(A)):
        rest = R[d].contiguous()
        for k in range(1, d + 1):
            rest.baddbmm_(A[k], Z[d - k])
            if L is None:
                rest.addcmul_(Z[d - k], w[k].unsqueeze(-2), value=-1)
            else:
                rest.baddbmm_(Z[d - k], L[k], alpha=-1)
        Y = torch.bmm(frame.basis.mH, rest).mul_(H)
        for k in range(1, d + 1):
            if distinct:
                Y[:, chosen].diagonal(0, -2, -1).sub_(torch.linalg.vecdot(V[k], Z[d - k], dim=-2))
            else:
                Y[:, chosen].sub_(torch.bmm(V[k].mH, Z[d - k]).masked_fill_(~tied, 0))
        torch.bmm(frame.basis, Y, out=Z[d])


def resolve(
    A: Tensor,
    w: Tensor,
    V: Tensor,
    R: Tensor,
    Z: Tensor,
    info: Tensor,
    rtol: float,
    L: Tensor | None = None,
) -> None:
    """L, if given, is the block diagonal series whose diagonal is w."""
    lift(A, w, V, R, Z, Frame(w[0], V[0], 0, rtol), L)
    info.copy_(_status(w[0], rtol))


def _resolve_near_ties(w: Tensor, V: Tensor, V_bar: Tensor, doubtful: Tensor) -> Tensor:
    """`lift` for one coefficient, without the terms between near eigenvalues if they are noise."""
    Y, gaps = V.mH @ V_bar, w.unsqueeze(-2) - w.unsqueeze(-1)
    reach = thresholds(w.dtype).resolved_widths * gap_rtol(w.dtype, 2) * ties.norm(w)
    near = (gaps.abs() <= reach.unsqueeze(-1)).triu(1) & doubtful[:, None, None]
    dropped = (gaps == 0) | (near | near.mT) & ties.only_noise(Y, near)
    return V @ (Y / gaps).masked_fill_(dropped, 0)


def eigh_backward(
    A: Tensor,
    w: Tensor,
    V: Tensor,
    w_bar: Tensor,
    V_bar: Tensor | None,
    A_bar: Tensor,
    info: Tensor,
    uplo: str | None,
    rtol: float,
) -> None:
    info.copy_(_status(w[0], rtol))
    if V_bar is not None and V.is_complex():
        V_bar = _series.flip(without_phase(V, _series.flip(V_bar)))
    T = _series.multiply(V, _series.flip(w_bar.unsqueeze(-2)))
    if V_bar is not None and len(A) == 1 and rtol < 0 and may_hold(info != 0):
        T.add_(_resolve_near_ties(w[0], V[0], V_bar[0], info != 0))
    elif V_bar is not None:
        lift(hermitian(A, uplo), w, V, _series.flip(V_bar), A_bar, Frame(w[0], V[0], 0, rtol), None)
        T.add_(A_bar)
    for result, half in zip(A_bar.unbind()[::-1], convolve(T, V.mH).mul_(0.5), strict=True):
        torch.add(half, half.mH, out=result)
