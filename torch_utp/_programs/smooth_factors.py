"""Factorizations for a program that is smooth at a tie, although its vectors are not.

The derivative of such a program is the limit along any line x + t u that splits the tie. There the
turn between two tied vectors is a quotient of series, (Vᴴ dA V)ᵢⱼ / (wⱼ − wᵢ). It has a pole, which
the program cancels, so we leave it out. That costs the top coefficient of the gradient. A pair
that the line does not split contributes nothing. The results have exact first derivatives only.
"""

import torch
from torch import Tensor

from .. import _series
from .._linalg.eigh import api as eigh_api
from .._linalg.eigh import rules as eigh_rules
from .._linalg.eigh.signs import phases
from .._linalg.eigh.ties import within
from .._linalg.matmul.rules import product
from .._linalg.svd import rules as svd_rules
from .._linalg.svd.frame import ZERO, ascending
from .._series.symmetry import hermitian
from . import ties
from .tie_policy import current, singular_spectrum


def closed_eigh(A: Tensor, UPLO: str | None = None, B: Tensor | None = None) -> Tensor:
    """A, with a constant added that closes the gaps within reach."""
    if current.policy is None or not current.policy.reach or A.numel() == 0:
        return A
    if B is None:
        w, V, _, _ = eigh_rules.eigh(A[:1].detach(), UPLO, 0.0, False)
    else:
        w, V = eigh_api.eigh_generalized(A[:1].detach(), B[:1].detach(), rtol=0)
        V = product(_like(hermitian(B[:1].detach()), V), V)
    return _moved(A, V, current.policy.closing(w), V)


def closed_svd(A: Tensor) -> Tensor:
    if current.policy is None or not current.policy.reach or A.numel() == 0:
        return A
    if A.shape[-2] < A.shape[-1]:
        return closed_svd(A.mH).mH
    U, s, V, _ = svd_rules.svd(A[:1].detach(), 0.0)
    w = ascending(s)
    vanishing = (current.policy.relative_gaps(w) <= current.policy.reach).cumprod(-1) > 0
    if A.shape[-2] == A.shape[-1] and not A.is_complex():  # a single zero opens no vector
        vanishing = vanishing & (vanishing.sum(-1, keepdim=True) > 1)
    to_zero = (current.policy.spread(w) - w)[..., 1:]
    shifts = torch.where(vanishing, to_zero, current.policy.closing(w[..., 1:]))
    return _moved(A, U, shifts.flip(-1), V)


def _moved(A: Tensor, U: Tensor, shifts: Tensor, V: Tensor) -> Tensor:
    change = product(U * shifts.unsqueeze(-2), V.mH)
    return _like(A, change) + _series.pad(change, len(A) - 1)


def _like(X: Tensor, model: Tensor) -> Tensor:
    """The polynomial X, broadcast to the batch of `model`."""
    return X[(slice(None), *(None,) * (model.ndim - X.ndim))].expand(len(X), *model.shape[1:])


def eigh(
    A: Tensor, UPLO: str | None, rtol: float, B: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """`eigh`, or with B `eigh_generalized`, in a smooth run."""
    assert current.policy is not None
    given = None if rtol < 0 else rtol
    if B is None:
        w, V, _, _ = eigh_rules.eigh(_constant(A), UPLO, rtol, False)
    else:
        w, V = eigh_api.eigh_generalized(_constant(A), _constant(B), rtol=given)
    if w.numel() == 0:
        return w, V
    tied = within(w[0], given or 0)
    current.policy.notice(w[0], tied)
    if not current.policy.linear:
        return current.policy.parted(w, tied), V

    def projected(X: Tensor) -> Tensor:
        return product(V.mH, _like(hermitian(X - X.detach(), UPLO), V), V)

    C, turn = projected(A), V.new_zeros(())
    if B is not None:
        turn = projected(B) / -2
        C = C + _series.multiply(turn, w.unsqueeze(-2) + w.unsqueeze(-1))
    depths = ties.all_pairs(ties.depths_of(w.diff(dim=-1), tied, ties.noise_levels(A, w, V, given)))
    V = V + product(V, turn + _quotient(C, _differences(w), depths))
    return w + C.diagonal(0, -2, -1).real, _series.multiply(V, phases(V)) if V.is_complex() else V


def svd(A: Tensor, rtol: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The operator `svd` in a smooth run."""
    assert current.policy is not None
    U, s, V, blocks = svd_rules.svd(_constant(A), rtol)
    (M, N), labels = A.shape[-2:], blocks[0, ..., 0, :]
    if s.numel() > 0:
        tied, zero = labels.diff(dim=-1) == 0, labels == ZERO
        w = singular_spectrum(s[0], A)
        links = torch.cat([zero[..., -1:], tied.flip(-1)], -1)
        current.policy.notice(w, links[..., N + 1 - w.shape[-1] :])
        if not current.policy.linear:
            s = current.policy.parted(s.flip(-1), tied.flip(-1)).flip(-1)
    if s.numel() > 0 and current.policy.linear:
        noise = ties.noise_levels(A, s, V, None if rtol < 0 else rtol)
        zeros = ties.depths_of(s, zero, noise).unsqueeze(-2)
        F = product(A - A.detach(), V)
        C, column = product(U.mH, F), s.unsqueeze(-2)
        depths = ties.all_pairs(ties.depths_of(s.diff(dim=-1), tied, noise))
        common = _quotient(C + C.mH, 2 * _differences(s), depths)
        apart = _quotient(C - C.mH, 2 * (column + column.mT), torch.minimum(zeros, zeros.mT))
        dU = product(U, common + apart)
        if M > N:
            dU = dU + _quotient(F - product(U, C), column, zeros)
        U, s, V = U + dU, s + C.diagonal(0, -2, -1).real, V + product(V, common - apart)
    return U, s, V, blocks


def _constant(X: Tensor) -> Tensor:
    """X without its derivatives. Polynomials of an enclosing jet stay, for it to hear of them."""
    return X.detach() if type(X) is Tensor else X


def _differences(w: Tensor) -> Tensor:
    return w.unsqueeze(-2) - w.unsqueeze(-1)


def _quotient(X: Tensor, Y: Tensor, depths: Tensor) -> Tensor:
    """X / Y without its pole, where Y starts at coefficient `depths`. Zero where Y is zero."""
    D = len(X)
    orders = torch.arange(D, device=X.device).view(-1, *(1,) * depths.ndim) + depths

    def lowered(Z: Tensor) -> Tensor:
        return _series.pad(Z, D).gather(0, orders.expand(Z.shape))

    Y = lowered(Y)
    vanishes = Y[:1] == 0
    return lowered(_series.divide(X.masked_fill(vanishes, 0), Y.masked_fill(vanishes, 1)))
