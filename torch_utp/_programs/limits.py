"""Factorizations for a program that is smooth at a tie, although its vectors are not.

The derivative of such a program is the limit along any line x + t u that splits the tie. There the
turn between two tied vectors is a quotient of series, (Vᴴ dA V)ᵢⱼ / (wⱼ − wᵢ). It has a pole, which
the program cancels, so we leave it out. That costs the top coefficient of the gradient. A pair
that the line does not split contributes nothing. The results have exact first derivatives only.

Beside a tie, dividing by the gap amplifies rounding. Closing the gap may then be the lesser error.
"""

import functools
import operator
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .. import _series
from .._engine.levels import anywhere, innermost
from .._linalg.eigh import api as eigh_api
from .._linalg.eigh import rules as eigh_rules
from .._linalg.eigh.signs import phases
from .._linalg.eigh.ties import equalized, within
from .._linalg.matmul.rules import product
from .._linalg.qr.complement import complement
from .._linalg.svd import rules as svd_rules
from .._linalg.svd.frame import ZERO, ascending
from .._runtime import torch_private as private
from .._runtime.report import muted
from .._series.symmetry import hermitian
from . import ties

Band = tuple[float, float, float]  # the least and the greatest relative gap, and a factor


class TieMet(BaseException):
    """Ends a run at its first tie. No `except Exception` of the program may hold it up."""


@functools.cache
def _horizon(order: int, dtype: torch.dtype) -> float:
    root = 2 if order == 1 else 3 if dtype == torch.float32 else 4
    return float(torch.finfo(dtype).eps ** (1 / root))


@dataclass
class Policy:
    """How the factorizations of a run treat ties, and what they have met."""

    order: int  # of the derivative that is wanted
    stop: bool = False  # whether to raise TieMet
    vouched: bool = False  # whether the program is known to be smooth, and needs no probes
    smooth: bool = False  # whether to use the factorizations below, which take it to be smooth
    linear: bool = False  # whether the results of a smooth run need their derivatives
    reach: float = 0  # the widest relative gap to close
    side: Tensor | float = 0  # close a run of values at its mean, or with 1 towards its top
    band: Band = (0, 0, 1)  # of gaps to stretch instead
    tied: bool = False
    gaps: list[float] = field(default_factory=list)  # relative, of the near ties

    def horizon(self, dtype: torch.dtype) -> float:
        """The relative gap below which dividing by it may cost half the digits."""
        return _horizon(self.order, dtype)

    def near(self, w: Tensor, rtol: float | None) -> float:
        """The widest relative gap of a near tie among these values."""
        horizon = _horizon(self.order, dtype := w.dtype)
        if dtype == torch.float32:  # most large matrices have such gaps, and each weighs little
            horizon *= min(1, 4 / w.shape[-1])
        return max(horizon, rtol or 0)

    def size(self, w: Tensor) -> Tensor:
        """A matrix that is nearly zero may be beside a tie too. Only the program can tell."""
        size = w.abs().amax(-1, keepdim=True)
        return size.masked_fill(size <= self.horizon(w.dtype), 1)

    def relative_gaps(self, w: Tensor) -> Tensor:
        return w.diff(dim=-1) / self.size(w)

    def sees_tie(self, w: Tensor, rtol: float | None) -> bool:
        """Whether ascending values hold a tie or a near tie."""
        shape = w.shape
        if shape[-1] < 2 or w.is_meta:
            return False
        near, horizon = self.near(w, rtol), _horizon(self.order, w.dtype)
        if len(shape) > 2 or shape.numel() > 64 or private.visible(w) is not w:
            return anywhere(self.relative_gaps(w.detach()) <= near)
        for x in w.tolist() if len(shape) == 2 else [w.tolist()]:  # Python is quicker
            size = max(-x[0], x[-1])
            if min(map(operator.sub, x[1:], x)) <= near * (size if size > horizon else 1):
                return True
        return False

    def notice(self, w: Tensor, tied: Tensor | None = None, rtol: float | None = None) -> None:
        """Record the ties and near ties of ascending values."""
        if w.shape[-1] < 2 or w.is_meta or (tied is None and not self.sees_tie(w, rtol)):
            return
        gaps = self.relative_gaps(w.detach())
        gaps = innermost(gaps if tied is None else gaps.masked_fill(tied, -1))
        with private.without_transforms():
            near = gaps[gaps <= self.near(w, rtol)].tolist()
        if near and self.stop:
            raise TieMet
        self.gaps += [gap for gap in near if gap >= 0]
        self.tied |= -1 in near

    def parted(self, w: Tensor, tied: Tensor) -> Tensor:
        """Ascending series, with the ends of each tie moved apart by a rounding.

        Between equal numbers, the conventions of `max` and `relu` would hide their kinks.
        """
        if self.order > 1:
            return w
        ends = torch.nn.functional.pad(tied.to(w.dtype), (1, 1)).diff(dim=-1)
        return torch.cat([w[:1] - torch.finfo(w.dtype).eps * w[:1].abs() * ends, w[1:]])

    def closing(self, w: Tensor) -> Tensor:
        """What to add to ascending values, so that those within reach are equal."""
        links = self.relative_gaps(w) <= self.reach
        shifts = equalized(w, links) - w
        spread = self.spread(w)
        return (
            shifts
            + self.side * equalized(shifts.abs(), links)
            + (spread - equalized(spread, links))
        )

    def spread(self, w: Tensor) -> Tensor:
        """Ascending values from 0, with the stretched gaps of the band and no others."""
        (low, high, factor), gaps = self.band, self.relative_gaps(w)
        steps = factor * w.diff(dim=-1) * ((low < gaps) & (gaps <= high))
        return torch.nn.functional.pad(steps.cumsum(-1), (1, 0))


FIRST_ORDER = Policy(1)  # only its thresholds are used


class _Current(threading.local):
    policy: Policy | None = None


current = _Current()


@contextmanager
def following(policy: Policy) -> Iterator[None]:
    outer = current.policy, muted.on
    current.policy, muted.on = policy, policy.smooth
    try:
        yield
    finally:
        current.policy, muted.on = outer


def is_smooth() -> bool:
    return current.policy is not None and current.policy.smooth


def is_survey() -> bool:
    """Whether the run is only compared with others of its kind, so that any signs will do."""
    return current.policy is not None and current.policy.smooth and not current.policy.linear


def needs_no_probes() -> bool:
    return current.policy is not None and (current.policy.smooth or current.policy.vouched)


def is_altering() -> bool:
    return current.policy is not None and (current.policy.smooth or current.policy.reach > 0)


def notice(w: Tensor, rtol: float | None, vectors: bool = True) -> None:
    """Show the policy these ascending values. Say if the program gets no `vectors` with them."""
    if (policy := current.policy) is None:
        return
    # Values alone divide by a gap once less. So most large float32 batches have no near tie.
    spared = not vectors and policy.order == 2 and w.dtype == torch.float32
    if not spared or FIRST_ORDER.sees_tie(w, rtol):
        policy.notice(w, None, rtol)


def singular_spectrum(s: Tensor, A: Tensor) -> Tensor:
    """Ascending singular values, behind a zero where a tie with it opens a vector."""
    return s.flip(-1) if A.shape[-2] == A.shape[-1] and not A.is_complex() else ascending(s)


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


def completed(A: Tensor, U: Tensor, V: Tensor, full_matrices: bool) -> tuple[Tensor, Tensor]:
    """U and Vh as `svd` returns them, from the thin factors of A, or of Aᴴ if A is wide."""
    if V.is_complex():
        turn = phases(V)
        U, V = _series.multiply(U, turn), _series.multiply(V, turn)
    if full_matrices and U.shape[-2] > U.shape[-1]:
        U = torch.cat([U, complement(U)], -1)
    U, V = (V, U) if A.shape[-2] < A.shape[-1] else (U, V)
    return U, V.mH.resolve_conj()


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
