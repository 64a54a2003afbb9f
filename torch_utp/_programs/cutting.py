"""A tied factorization cut out of autograd's graph, and the pullback that bridges the cut.

With Y = Vᴴ V_bar, the pullback divides Y − Yᴴ by the gaps of w. If the program is smooth, both
vanish inside a tie, and the quotient is that of their slopes along w + t u, for any u that splits
the tie. V stays fixed on that line, so the slope of V_bar is a second derivative of what follows
the factorization, which autograd can take. The same goes for singular values that vanish.

Multiplied out, the same equations test a gradient against the cotangents in another basis.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.eigh.ties import labels

ROUNDINGS = 64  # that count as noise


def tolerance(dtype: torch.dtype) -> float:
    """The relative change that another basis may bring, where a tie is only near."""
    return 2 * float(torch.finfo(dtype).eps) ** 0.5


class Ties(NamedTuple):
    """What depends only on which values are tied."""

    inside: Tensor  # the pairs in one tie, and the diagonal
    u: Tensor  # below 1/2 and of mean 0 in each tie
    rates: Tensor  # of twice the gaps along u, and infinite on the diagonal
    mixer: Tensor  # a unitary matrix that mixes the members of each tie, and leaves the rest


def _ties(links: Tensor, dtype: torch.dtype) -> Ties:
    runs = labels(links)
    k = torch.arange(runs.shape[-1], device=runs.device)
    inside = runs.unsqueeze(-1) == runs.unsqueeze(-2)
    first = torch.searchsorted(runs, runs)
    count = torch.searchsorted(runs, runs, right=True) - first
    u = ((k - first).to(dtype.to_real()) + 0.5) / count - 0.5
    rates = _gaps(u)
    rates.diagonal(0, -2, -1).fill_(torch.inf)
    # A reflection changes little in a wide tie, so the members also move on by one place.
    z = _arbitrary(k, dtype) * (count > 1)
    mirror = z.unsqueeze(-1) * inside
    mirror /= mirror.abs().square_().sum(-2, keepdim=True).clamp_(min=1)
    mirror *= -2 * z.conj().unsqueeze(-2)
    mirror.diagonal(0, -2, -1).add_(1)
    following = first + (k - first + 1) % count
    return Ties(inside, u, rates, mirror.gather(-1, following.unsqueeze(-2).expand_as(mirror)))


@functools.lru_cache(maxsize=64)
def _few_ties(links: tuple[bool, ...], shape: torch.Size, dtype: torch.dtype) -> Ties:
    return _ties(torch.tensor(links, dtype=torch.bool, device="cpu").view(shape), dtype)


def ties_of(links: Tensor, dtype: torch.dtype) -> Ties:
    """The ties that `links` make of neighbours. A small call would spend much of its time here."""
    if links.numel() <= 32 and links.is_cpu:
        return _few_ties(tuple(links.flatten().tolist()), links.shape, dtype)
    return _ties(links, dtype)


def _arbitrary(k: Tensor, dtype: torch.dtype) -> Tensor:
    """For each index a number of magnitude from 1 to 3, unlike its neighbours'."""
    k = k.to(dtype.to_real())
    z = 1 + 2 * (0.618 * k).frac()
    return torch.polar(z, k.square()) if dtype.is_complex else z


def _gaps(w: Tensor) -> Tensor:
    """2 (wⱼ − wᵢ)."""
    w = w + w
    return w.unsqueeze(-2) - w.unsqueeze(-1)


def _mm(X: Tensor, Y: Tensor) -> Tensor:
    return torch.bmm(X, Y) if X.ndim == 3 else X @ Y  # the first is quicker to call


class Cut:
    """The eigenvalues w and the vectors of `matrix`, as leaves.

    Each of its equations reads numerator = divisor × quotient, entry by entry. The numerators are
    linear in the cotangents of the vectors, and the quotients in that of the matrix. `sizes` are
    those against which the program is taken to measure the values.
    """

    def __init__(
        self, matrix: Tensor, w: Tensor, vectors: list[Tensor], sizes: Tensor, ties: Ties
    ) -> None:
        self.sizes, self.u, self.mixer = sizes, ties.u, ties.mixer
        self.inside, self.rates = [ties.inside], [ties.rates]
        self.eps = torch.finfo(w.dtype).eps
        self._hold(matrix, w, vectors)

    def _hold(self, matrix: Tensor, w: Tensor, vectors: list[Tensor]) -> None:
        self.divisors, self.adjoints = self._divisors(w), [V.mH for V in vectors]
        self.matrix, self.w = matrix, w.requires_grad_()
        self.vectors = [V.requires_grad_() for V in vectors]

    def _divisors(self, w: Tensor) -> list[Tensor]:
        return [_gaps(w)]

    def _numerators(self, bars: Sequence[Tensor]) -> list[Tensor]:
        Y = _mm(self.adjoints[0], bars[0])
        return [Y - Y.mH]

    def _assemble(self, quotients: list[Tensor]) -> Tensor:
        return _mm(_mm(self.vectors[0], quotients[0]), self.adjoints[0])

    def _resolve(self, A_bar: Tensor) -> list[Tensor]:
        """The inverse of `_assemble`."""
        return [_mm(_mm(self.adjoints[0], A_bar), self.vectors[0])]

    def _turned_vectors(self) -> list[Tensor]:
        return [_mm(V, self.mixer) for V in self.vectors]

    def turned(self, matrix: Tensor) -> "Cut":
        """The cut of an equal matrix, with another basis of each tie. Call it with gradients off.

        A few roundings part its values, since between equal numbers `max` hides its kink.
        """
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        w = torch.addcmul(self.w, self.sizes, self.u, value=16 * self.eps)
        other._hold(matrix, w, self._turned_vectors())
        return other

    def pull(self, w_bar: Tensor, bars: Sequence[Tensor], slopes: Sequence[Tensor]) -> Tensor:
        """The cotangent of the matrix, from those of the leaves and the slopes of `bars`."""
        parts = self.inside, self._numerators(slopes), self._numerators(bars), self.denominators
        quotients = [X.where(inside, Y) / Z for inside, X, Y, Z in zip(*parts, strict=True)]
        quotients[0] = quotients[0] + w_bar.diag_embed()
        return self._assemble(quotients)

    @functools.cached_property
    def denominators(self) -> list[Tensor]:
        return list(map(torch.where, self.inside, self.rates, self.divisors))

    def _scale(self, quotients: list[Tensor]) -> tuple[Tensor, Tensor]:
        """For each item, the largest quotient and the error that one may have."""
        scale = functools.reduce(torch.maximum, [X.abs().amax((-2, -1), True) for X in quotients])
        allowed = scale * tolerance(scale.dtype)
        if scale.numel() > 1:  # the cotangents of an item at rest are only noise
            allowed.add_(scale.amax(), alpha=ROUNDINGS * self.eps)
        return scale, allowed

    def _misfits(self, quotients: list[Tensor], bars: Sequence[Tensor]) -> list[Tensor]:
        equations = zip(self._numerators(bars), self.divisors, quotients, strict=True)
        return [torch.addcmul(*equation, value=-1).abs() for equation in equations]

    def fits(self, A_bar: Tensor, w_bar: Tensor, bars: Sequence[Tensor]) -> bool:
        """Whether A_bar solves the equations of these cotangents, in each item."""
        scale, allowed = self._scale(quotients := self._resolve(A_bar))
        excess = [(quotients[0].diagonal(0, -2, -1) - w_bar).abs().unsqueeze(-2).sub_(allowed)]
        terms = _typical_length(bars).addcmul(self.sizes.unsqueeze(-2), scale)
        for misfit, divisor in zip(self._misfits(quotients, bars), self.divisors, strict=True):
            misfit.addcmul_(divisor.abs(), allowed, value=-1)
            excess.append(misfit.sub_(terms, alpha=ROUNDINGS * self.eps))
        return all(X.max().item() <= 0 for X in excess)

    def may_divide_outside(self, A_bar: Tensor, bars: Sequence[Tensor]) -> bool:
        """Whether rounding in these cotangents bears division by the gaps that are left open."""
        least = self.eps * _typical_length(bars) / self._scale(self._resolve(A_bar))[1]
        pairs = zip(self.inside, self.divisors, strict=True)
        return all((inside | (divisor.abs() >= least)).all() for inside, divisor in pairs)

    def may_divide_inside(self, A_bar: Tensor, bars: Sequence[Tensor]) -> bool:
        """Whether dividing inside the ties, as plain autograd does, is as good as A_bar."""
        _, allowed = self._scale(quotients := self._resolve(A_bar))
        # The misfit of one cotangent may be small by luck, so rounding counts besides.
        lengths = sum(torch.linalg.vector_norm(bar, 2, -2, True) for bar in bars) * 2 * self.eps
        equations = zip(self._misfits(quotients, bars), self.divisors, self.inside, strict=True)
        return all(
            ((misfit + lengths <= allowed * divisor.abs()) | ~inside | (divisor == 0)).all()
            for misfit, divisor, inside in equations
        )


def _typical_length(bars: Sequence[Tensor]) -> Tensor:
    """Of a column, summed over the cotangents."""
    norms = [torch.linalg.vector_norm(bar, 2, (-2, -1), True) for bar in bars]
    return functools.reduce(torch.add, norms).mul_(bars[0].shape[-1] ** -0.5)


class SingularCut(Cut):
    """The same for U, s and V of a square or tall matrix. `zero` marks the values that vanish.

    The equations are those of the common turn of U and V, of their turn against each other, and of
    the part of a tall U that leaves its range.
    """

    def __init__(
        self,
        matrix: Tensor,
        s: Tensor,
        vectors: list[Tensor],
        sizes: Tensor,
        ties: Ties,
        zero: Tensor,
    ) -> None:
        self.tall, self.zero = matrix.shape[-2] > matrix.shape[-1], zero.unsqueeze(-2)
        super().__init__(matrix, s, vectors, sizes, ties._replace(u=ties.u + zero))
        self.rates += self._divisors(self.u)[1:]
        self.inside += [self.zero & self.zero.mT, self.zero][: 1 + self.tall]
        if not matrix.is_complex():  # a lone zero would give 0 / 0
            self.inside[1].diagonal(0, -2, -1).fill_(True)
            self.rates[1].diagonal(0, -2, -1).fill_(1)

    def _divisors(self, w: Tensor) -> list[Tensor]:
        row = w.unsqueeze(-2)
        return [_gaps(w), 2 * (row + row.mT), row][: 2 + self.tall]

    def _numerators(self, bars: Sequence[Tensor]) -> list[Tensor]:
        left, right = map(_mm, self.adjoints, bars)
        numerators = [Y - Y.mH for Y in (left + right, left - right)]
        return [*numerators, bars[0] - _mm(self.vectors[0], left)] if self.tall else numerators

    def _assemble(self, quotients: list[Tensor]) -> Tensor:
        F = _mm(self.vectors[0], quotients[0] + quotients[1])
        return _mm(F + quotients[2] if self.tall else F, self.adjoints[1])

    def _resolve(self, A_bar: Tensor) -> list[Tensor]:
        F = _mm(A_bar, self.vectors[1])
        C = _mm(self.adjoints[0], F)
        common = (C + C.mH).mul_(0.5)
        return [common, C - common, *([F - _mm(self.vectors[0], C)] if self.tall else [])]

    def _turned_vectors(self) -> list[Tensor]:
        """The left vectors of zeros also turn alone, and out of the range of U."""
        U, V = super()._turned_vectors()
        if self.zero.any():
            k = torch.arange(U.shape[-2], device=U.device).unsqueeze(-1)
            z = _mm(U, _arbitrary(k[: U.shape[-1]] + 2, U.dtype) * self.zero.mT)
            if self.tall:
                outside = k.square().to(U.dtype).cos()
                z += outside - _mm(U, _mm(U.mH, outside))
            z /= torch.linalg.vector_norm(z, dim=-2, keepdim=True).clamp_(min=1e-10)
            # A complex reflection may have any angle: |1 − factor| = 1.
            U -= (0.4 + 0.8j if U.is_complex() else 2) * z * _mm(z.mH, U) * self.zero
        return [U, V]
