"""A tied factorization cut out of autograd's graph, and the pullback that bridges the cut.

With Y = Vᴴ V_bar, the pullback divides Y − Yᴴ by the gaps of w. If the program is smooth, both
vanish inside a tie, and the quotient is that of their slopes along w + t u, for any u that splits
the tie. V stays fixed on that line, so the slope of V_bar is a second derivative of what follows
the factorization, which autograd can take. The same goes for singular values that vanish.

Multiplied out, the same equations test a gradient against the cotangents in another basis.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.eigh.ties import labels
from ..arrays import (
    Array,
    add_diagonal,
    adjoint,
    largest,
    leaf,
    length,
    library,
    like,
    product,
    tensor,
)
from ..judging import pattern
from ..tie_policy import ROUNDINGS, shaking

_TABULATED = 8  # the most links for which all ties are kept in a table


def tolerance(dtype: torch.dtype) -> float:
    """The relative change that another basis may bring, where a tie is only near."""
    return 2 * float(torch.finfo(dtype).eps) ** 0.5


class Ties(NamedTuple):
    """What depends only on which values are tied."""

    inside: Array  # the pairs in one tie, and the diagonal
    u: Array  # below 1/2 and of mean 0 in each tie
    rates: Array  # of twice the gaps along u, and infinite on the diagonal
    mixer: Array  # a unitary matrix that mixes the members of each tie, and leaves the rest
    shares: Array  # half the squares of its magnitudes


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
    mixer = mirror.gather(-1, following.unsqueeze(-2).expand_as(mirror))
    return Ties(inside, u, rates, mixer, mixer.abs().square_().div_(2))


@functools.lru_cache(maxsize=64)
def _few_ties(links: bytes, shape: tuple[int, ...], dtype: torch.dtype) -> Ties:
    ties = _ties(torch.tensor(list(links), dtype=torch.bool, device="cpu").view(shape), dtype)
    return Ties(*(X.numpy(force=True) for X in ties))


@functools.cache
def _table(count: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, Ties]:
    """A bit for each link, and the ties of every sum of those."""
    bits = 2 ** torch.arange(count, device=device)
    return bits, _ties(torch.arange(2**count, device=device).unsqueeze(-1) & bits != 0, dtype)


def ties_of(links: Array, dtype: torch.dtype) -> Ties:
    """The ties that `links` make of neighbours. A small call would spend much of its time here."""
    if not isinstance(links, Tensor):
        return _few_ties(links.tobytes(), links.shape, dtype)
    if (count := links.shape[-1]) > _TABULATED:
        return _ties(links, dtype)
    bits, table = _table(count, dtype, links.device)
    rows = (links * bits).sum(-1).flatten()
    return Ties(*(X.index_select(0, rows).view(*links.shape[:-1], *X.shape[1:]) for X in table))


def _arbitrary(k: Tensor, dtype: torch.dtype) -> Tensor:
    """For each index a number of magnitude from 1 to 3, unlike its neighbours'."""
    k = k.to(dtype.to_real())
    z = 1 + 2 * (0.618 * k).frac()
    return torch.polar(z, k.square()) if dtype.is_complex else z


def _gaps(w: Array) -> Array:
    """2 (wⱼ − wᵢ)."""
    w = w + w
    return w[..., None, :] - w[..., None]


def _skew(Y: Array) -> Array:
    return Y - adjoint(Y)


class Cut:
    """The eigenvalues `w` and the `vectors` of `matrix`, as leaves.

    Each of its equations reads numerator = divisor × quotient, entry by entry. The numerators are
    linear in the cotangents of the vectors, and the quotients in that of the matrix. `sizes` are
    those against which the program is taken to measure the values.
    """

    def __init__(
        self, matrix: Tensor, values: Array, bases: list[Array], sizes: Array, ties: Ties
    ) -> None:
        self.sizes, self.u, self.mixer, self.shares = sizes, ties.u, ties.mixer, ties.shares
        self.inside, self.rates = [ties.inside], [ties.rates]
        self.eps, self.tolerance = torch.finfo(matrix.dtype).eps, tolerance(matrix.dtype)
        self._hold(matrix, values, bases)

    def _hold(self, matrix: Tensor, values: Array, bases: list[Array]) -> None:
        self.matrix, self.values, self.bases = matrix, values, bases
        self.divisors, self.adjoints = self._divisors(values), [adjoint(V) for V in bases]
        self.w, *self.vectors = (leaf(X) for X in (values, *bases))

    def _divisors(self, w: Array) -> list[Array]:
        return [_gaps(w)]

    def _numerators(self, bars: Sequence[Tensor]) -> list[Array]:
        return [_skew(product(self.adjoints[0], like(bars[0], self.values)))]

    def _assemble(self, quotients: list[Array]) -> Array:
        return product(product(self.bases[0], quotients[0]), self.adjoints[0])

    def _resolve(self, A_bar: Tensor) -> list[Array]:
        """The inverse of `_assemble`."""
        return [product(product(self.adjoints[0], like(A_bar, self.values)), self.bases[0])]

    def _turned_bases(self) -> list[Array]:
        return [product(V, self.mixer) for V in self.bases]

    def _copy(self) -> "Cut":
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def turned(self, matrix: Tensor, shakes: bool) -> "Cut":
        """The cut of an equal matrix, with another basis of each tie.

        Its values are the diagonal in that basis, which matters for a near tie. A few roundings
        part them, since between equal numbers `max` hides its kink.
        """
        moves = 16 * self.eps * self.sizes * self.u - (self.shares * self.divisors[0]).sum(-2)
        values, bases = self.values + moves, self._turned_bases()
        if shakes:
            width = shaking(matrix.dtype)[0]

            def shake(shape: torch.Size, dtype: torch.dtype) -> Array:
                return width * like(pattern(shape, dtype, matrix.device), values)

            values = values + self.sizes * abs(shake(self.w.shape[-1:], self.w.dtype))
            shakes_of = [shake(V.shape[-2:], V.dtype) * V.shape[-2] ** -0.5 for V in self.vectors]
            bases = list(map(operator.add, bases, shakes_of))
        other = self._copy()
        other._hold(matrix, values, bases)
        return other

    @functools.cached_property
    def in_torch(self) -> "Cut":
        """One whose `pull` takes batches of cotangents, and is recorded by autograd."""
        other = self._copy()
        other.values = tensor(self.values)
        for name in "bases", "adjoints", "inside", "rates", "divisors":
            setattr(other, name, [tensor(X) for X in getattr(self, name)])
        return other

    def pull(self, w_bar: Tensor, bars: Sequence[Tensor], slopes: Sequence[Tensor]) -> Tensor:
        """The cotangent of the matrix, from those of the leaves and the slopes of `bars`."""
        where = library(self.values).where
        numerators = self._numerators(slopes), self._numerators(bars)
        parts = zip(self.inside, *numerators, self.rates, self.divisors, strict=True)
        quotients = [
            where(inside, X, Y) / where(inside, rate, gap) for inside, X, Y, rate, gap in parts
        ]
        quotients[0] = add_diagonal(quotients[0], like(w_bar, self.values))
        return tensor(self._assemble(quotients))

    def widest(self) -> int:
        """The most members of a tie."""
        return int(self.inside[0].sum(-1).max())

    def _scale(self, quotients: list[Array]) -> tuple[Array, Array]:
        """For each item, the largest quotient and the error that one may have."""
        sizes = [largest(X, (-2, -1)) for X in quotients]
        scale = functools.reduce(library(self.values).maximum, sizes)
        # The cotangents of an item at rest are only noise.
        return scale, self.tolerance * scale + ROUNDINGS * self.eps * scale.max()

    def _misfits(self, quotients: list[Array], bars: Sequence[Tensor]) -> list[Array]:
        equations = zip(self._numerators(bars), self.divisors, quotients, strict=True)
        return [abs(numerator - divisor * quotient) for numerator, divisor, quotient in equations]

    def _lengths(self, bars: Sequence[Tensor], axes: int | tuple[int, ...]) -> Array:
        lengths = [length(like(bar, self.values), axes) for bar in bars]
        return functools.reduce(operator.add, lengths)

    def _typical_length(self, bars: Sequence[Tensor]) -> Array:
        """Of a column, summed over the cotangents."""
        return self._lengths(bars, (-2, -1)) * bars[0].shape[-1] ** -0.5

    def fits(self, A_bar: Tensor, cotangents: list[Tensor], errors: Sequence[Tensor] = ()) -> bool:
        """Whether A_bar solves the equations of the cotangents of w and the vectors, in each item.

        Those may be off by as much as the largest of their `errors`.
        """
        (w_bar, *bars), sizes = cotangents, self.sizes[..., None, :]
        scale, allowed = self._scale(quotients := self._resolve(A_bar))
        misfit = abs(quotients[0].diagonal(0, -2, -1) - like(w_bar, self.values))
        noise = ROUNDINGS * self.eps * (self._typical_length(bars) + sizes * scale)
        if errors:
            error = largest(like(errors[0], self.values), -1)[..., None]
            allowed, noise = (
                allowed + error,
                noise + self._typical_length(errors[1:]) + sizes * error,
            )
        return bool((misfit - allowed[..., 0]).max() <= 0) and all(
            (misfit - abs(divisor) * allowed - noise).max() <= 0
            for misfit, divisor in zip(self._misfits(quotients, bars), self.divisors, strict=True)
        )

    def may_divide_outside(self, A_bar: Tensor, bars: Sequence[Tensor]) -> bool:
        """Whether rounding in these cotangents bears division by the gaps that are left open."""
        least = self.eps * self._typical_length(bars) / self._scale(self._resolve(A_bar))[1]
        pairs = zip(self.inside, self.divisors, strict=True)
        return all((inside | (abs(divisor) >= least)).all() for inside, divisor in pairs)

    def may_divide_inside(self, A_bar: Tensor, bars: Sequence[Tensor]) -> bool:
        """Whether dividing inside the ties, as plain autograd does, is as good as A_bar."""
        _, allowed = self._scale(quotients := self._resolve(A_bar))
        # The misfit of one cotangent may be small by luck, so rounding counts besides.
        lengths = self._lengths(bars, -2) * 2 * self.eps
        equations = zip(self._misfits(quotients, bars), self.divisors, self.inside, strict=True)
        return all(
            ((misfit + lengths <= allowed * abs(divisor)) | ~inside | (divisor == 0)).all()
            for misfit, divisor, inside in equations
        )


class SingularCut(Cut):
    """The same for U, s and V of a square or tall matrix. `zero` marks the values that vanish.

    The equations are those of the common turn of U and V, of their turn against each other, and of
    the part of a tall U that leaves its range.
    """

    def __init__(
        self, matrix: Tensor, s: Array, bases: list[Array], sizes: Array, ties: Ties, zero: Array
    ) -> None:
        self.tall, self.zero = matrix.shape[-2] > matrix.shape[-1], zero[..., None, :]
        super().__init__(matrix, s, bases, sizes, ties._replace(u=ties.u + zero))
        self.rates += self._divisors(self.u)[1:]
        self.inside += [self.zero & zero[..., None], self.zero][: 1 + self.tall]
        if not matrix.is_complex():  # a lone zero would give 0 / 0
            diagonal = self.rates[0] == math.inf
            self.inside[1] = self.inside[1] | diagonal
            self.rates[1] = library(s).where(diagonal, 1, self.rates[1])

    def _divisors(self, w: Array) -> list[Array]:
        row = w[..., None, :]
        return [_gaps(w), 2 * (row + w[..., None]), row][: 2 + self.tall]

    def _numerators(self, bars: Sequence[Tensor]) -> list[Array]:
        U_bar, V_bar = (like(bar, self.values) for bar in bars)
        left, right = map(product, self.adjoints, (U_bar, V_bar))
        numerators = [_skew(left + right), _skew(left - right)]
        return [*numerators, U_bar - product(self.bases[0], left)] if self.tall else numerators

    def _assemble(self, quotients: list[Array]) -> Array:
        F = product(self.bases[0], quotients[0] + quotients[1])
        return product(F + quotients[2] if self.tall else F, self.adjoints[1])

    def _resolve(self, A_bar: Tensor) -> list[Array]:
        F = product(like(A_bar, self.values), self.bases[1])
        C = product(self.adjoints[0], F)
        common = 0.5 * (C + adjoint(C))
        return [common, C - common, *([F - product(self.bases[0], C)] if self.tall else [])]

    def _turned_bases(self) -> list[Array]:
        """The left vectors of zeros also turn alone, and out of the range of U."""
        turned = super()._turned_bases()
        if self.zero.any():
            U, zero = tensor(turned[0]), tensor(self.zero)
            k = torch.arange(U.shape[-2], device=U.device).unsqueeze(-1)
            z = U @ (_arbitrary(k[: U.shape[-1]] + 2, U.dtype) * zero.mT)
            if self.tall:
                outside = k.square().to(U.dtype).cos()
                z += outside - U @ (U.mH @ outside)
            z /= length(z, -2).clamp_(min=1e-10)
            # A complex reflection may have any angle: |1 − factor| = 1.
            U -= (0.4 + 0.8j if U.is_complex() else 2) * z * (z.mH @ U) * zero
        return turned
