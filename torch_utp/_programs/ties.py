"""What a tie leaves open in the vectors of a factorization.

If two values first differ in coefficient s, then D coefficients of the matrix fix the turn between
their vectors only below order D − s. We call s the depth of the pair. It is 0 for values that are
apart at t = 0, and D for a tie that stays. Singular vectors can also turn against each other, to
the depth at which the sum of their values vanishes.
"""

import torch
from torch import Tensor

from .. import _series
from .._engine.levels import anywhere, current
from .._linalg.lu.api import solve
from .._linalg.matmul.rules import product
from .._linalg.qr.api import qr
from .._linalg.svd.frame import ZERO
from .._runtime.thresholds import thresholds


def eigenvectors(
    A: Tensor, w: Tensor, V: Tensor, rtol: float | None, determined: Tensor | None = None
) -> Tensor:
    """V, after its losses are entered in the ledger. In a probe, another valid V."""
    ledger, D, w = current.level.ledger, len(w), w.detach()
    if ledger is None or w.numel() == 0:
        return V
    tied = _near(w[0], rtol) if determined is None else determined < D
    if not anywhere(tied):
        return V
    if determined is not None:
        ledger.enter(D - determined, D)
        if not ledger.probing:
            return V
        tied = tied[..., 1:] & tied[..., :-1] & _near(w[0], rtol)
    depths = depths_of(w.diff(dim=-1), tied, noise_levels(A, w, V, rtol))
    if determined is None:
        ledger.enter(depths, D)
    else:
        # A column has the greater depth of its two pairs. Only if both columns are tied on their
        # other sides too does that leave the depth of a pair to be read from the values.
        lost = torch.nn.functional.pad(D - determined, (1, 1))
        bound = torch.minimum(lost[..., 1:-2], lost[..., 2:-1])
        unclear = (lost[..., :-3] >= lost[..., 1:-2]) & (lost[..., 3:] >= lost[..., 2:-1])
        depths = torch.where(unclear, torch.minimum(depths, bound), bound)
    return product(V, _rotation(_skew(all_pairs(depths), V))) if ledger.probing else V


def singular_vectors(
    A: Tensor, U: Tensor, s: Tensor, Vh: Tensor, labels: Tensor, rtol: float | None
) -> tuple[Tensor, Tensor]:
    """As `eigenvectors`, for U and Vh. `labels` number the blocks of the values."""
    ledger, D, K, s = current.level.ledger, len(s), s.shape[-1], s.detach()
    if ledger is None or s.numel() == 0:
        return U, Vh
    if not anywhere(near := _near(torch.nn.functional.pad(s[0], (0, 1)), rtol)):
        return U, Vh
    noise = noise_levels(A, s, Vh, rtol)
    depths = depths_of(s.diff(dim=-1), labels.diff(dim=-1) == 0, noise)
    # A single zero of a real square matrix has smooth vectors. If it stays, a sign is open.
    stays = near[..., -1:] & (s[0] <= 8 * K * torch.finfo(s.dtype).eps * s[0, ..., :1])
    zeros = depths_of(s, (labels == ZERO) | stays & (s[1:] == 0).all(0), noise)
    ledger.enter(torch.cat([depths, zeros], -1), D)
    if not ledger.probing:
        return U, Vh
    wide = A.shape[-2] < A.shape[-1]
    long, short = (Vh.mH, U) if wide else (U, Vh.mH)
    columns = long.shape[-1]
    if columns == K < long.shape[-2]:  # a vector of a vanishing value can leave the range
        outside = _series.constant(_arbitrary(long[0, ..., :1]), D)
        long = torch.cat([long, qr(torch.cat([long.detach(), outside], -1)).Q[..., K:]], -1)
    rest = long.shape[-1] - K
    padded = torch.nn.functional.pad(zeros, (0, rest), value=D)
    sums = torch.minimum(padded.unsqueeze(-1), padded.unsqueeze(-2))
    inside = torch.arange(K + rest, device=s.device) < K
    common = _skew(all_pairs(depths), short)
    alone = _skew(sums * (inside | inside[:, None]), long)
    long = product(long, _rotation(alone + torch.nn.functional.pad(common, (0, rest, 0, rest))))
    long = (long * torch.where((padded == D) & inside, -1, 1).unsqueeze(-2))[..., :columns]
    short = product(short, _rotation(common))
    return (short, long.mH.resolve_conj()) if wide else (long, short.mH.resolve_conj())


def _tolerance(dtype: torch.dtype, rtol: float | None) -> float:
    """A relative gap beyond which no factorization sees a tie."""
    return max(rtol or 0, 2 * thresholds(dtype).near_rtol)


def _near(w0: Tensor, rtol: float | None) -> Tensor:
    return w0.diff(dim=-1).abs() <= _tolerance(w0.dtype, rtol) * w0.abs().amax(-1, keepdim=True)


def noise_levels(A: Tensor, w: Tensor, V: Tensor, rtol: float | None) -> Tensor:
    """For each coefficient of w, a size below which a difference may be rounding."""
    a, v = (X.detach().abs().amax((-2, -1)).unsqueeze(-1) for X in (A, V))
    sizes = _series.multiply(w.abs().amax(-1, keepdim=True), v / v[0])
    a = a.reshape(len(a), *(1,) * (v.ndim - a.ndim), *a.shape[1:])
    return _tolerance(w.dtype, rtol) * torch.maximum(sizes, a * v[0] ** 2)


def depths_of(gaps: Tensor, tied: Tensor, noise: Tensor) -> Tensor:
    """The number of leading coefficients that vanish, where `tied` says so of the first."""
    return tied * (1 + (gaps[1:].abs() <= noise[1:]).cumprod(0).sum(0))


def all_pairs(depths: Tensor) -> Tensor:
    """The depth of each pair of sorted values is the least of the neighbours between them."""
    index = torch.arange(depths.shape[-1] + 1, device=depths.device)
    after = index > index[:, None]
    steps = torch.nn.functional.pad(depths, (1, 0)).unsqueeze(-2)
    upper = torch.where(after, steps, torch.iinfo(steps.dtype).max).cummin(-1).values * after
    return upper + upper.mT


def _arbitrary(like: Tensor) -> Tensor:
    """Numbers without a pattern, new at each call of a probe. The random state is left alone."""
    ledger = current.level.ledger
    assert ledger is not None
    start, ledger.drawn = ledger.drawn + 1, ledger.drawn + like.numel()
    angles = torch.arange(start, ledger.drawn + 1, dtype=torch.float64).square().view(like.shape)
    values = (0.3 + 0.2 * angles.sin()) * (3 * angles).cos().sign()
    return (values * (1j * angles).exp() if like.is_complex() else values).to(like)


def _skew(depths: Tensor, V: Tensor) -> Tensor:
    """A skew-Hermitian series whose entries start at order D − depth."""
    G = _arbitrary(V.new_empty(()).expand(depths.shape)).triu()
    orders = torch.arange(len(V), 0, -1, device=V.device).view(-1, *(1,) * depths.ndim)
    return (G - G.mH) * (depths >= orders)


def _rotation(K: Tensor) -> Tensor:
    """The Cayley transform."""
    identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device).expand(K.shape[1:])
    one = _series.constant(identity, len(K))
    return solve(one - K, one + K)
