"""U f(S) Vᴴ for a square or tall series, as A h(Aᴴ A) with h(s²) = f(s) / s.

In the basis V the columns of A[0] are exactly orthogonal, so forming Aᴴ A loses no small value.
The result is smooth at s = 0 if f is odd there. Then f(s) / s would cancel, so as far as it holds,
h comes from the odd terms of the expansion of f about zero.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._engine.levels import anywhere
from ..._series.symmetry import hermitian
from ..matmul.rules import product
from .expansions import (
    Expansion,
    Scalar,
    Tabulator,
    compared,
    degrees,
    expand,
    rescaled,
    shifted,
    terms_for,
    unit_for,
)
from .hints import gram, scale_of
from .parlett import Local, in_blocks, localized
from .program import Quotients, Setting, Spectral, motion
from .rules import Tensors

# Zero, but on the positive branch of f.
_ORIGIN = 1e-200


def _odd_part(
    tabulate: Tabulator, s: Tensor, reach: Tensor, order: int
) -> tuple[Expansion, Tensor]:
    """The odd terms of f about zero, or none, and whether f has an expansion there."""
    unit, count = unit_for(s).expand_as(s), 2 * terms_for(order)
    zero, steps, table = expand(tabulate, torch.full_like(s, _ORIGIN), unit, count, retries=1)
    regular = table.isfinite().all(0).all(0) & (steps > reach)
    odd = table.where(regular & (degrees(count, table) % 2 == 1), 0)
    return Expansion(zero, steps.where(regular, unit), odd), regular


class OfSingularValues(Spectral):
    value_name = "a singular value"

    def around(self, w: Tensor, h: Tensor) -> Scalar:
        def odd(x: Tensor, parameters: Tensors) -> Tensor:
            sign = 1 - 2 * (x < 0)
            return sign * self.tape(sign * x, parameters)

        return odd if anywhere(w < h) else self.tape

    def _local(self, setting: Setting) -> tuple[Local, Tensor]:
        """That of h, for A over its `scale_of`, and the values that count as near zero."""
        s, reach, _, order, scout, exact = setting
        origin, regular = _odd_part(scout(self.tape), s, reach, order)
        zero, steps, odd = origin
        here, *beside = (
            compared(scout(self.tape), origin, (s + side * reach).maximum(reach), order)
            for side in (0, -1, 1)
        )
        near, scale = here.holds() | (s <= reach), scale_of(s)
        length = (steps / scale).square()

        def quotient(x: Tensor, parameters: Tensors) -> Tensor:
            root = x.sqrt()
            return self.tape(scale * root, parameters) / root

        def patched(make: Callable[[Scalar], Tabulator], table: Tensor) -> Tabulator:
            def tabulate(x: Tensor, h: Tensor, count: int) -> Tensor:
                inner = shifted(table[1::2] * (scale / steps), x * near / length, count)
                outer = make(quotient)(x.where(~near, 1), h * ~near, count)
                return torch.where(near, rescaled(inner, h.where(near, length) / length), outer)

            return tabulate

        with_gradients = None
        if exact:
            table = exact(self.tape)(zero.where(regular, scale), steps * regular, len(odd))
            with_gradients = patched(exact, table * regular)
        x, longest = (s / scale).square(), length.where(near, (unit_for(s) / scale).square())
        reach = reach / scale * (2 * s + reach) / scale
        reach = reach.where(near, reach.minimum(x / 2))
        local = localized(patched(scout, odd), with_gradients, x, longest, reach, order)
        kinks = torch.maximum(*(side.kinks() for side in beside))
        return local._replace(kinks=kinks.where(near, local.kinks)), near

    def kinks(self, setting: Setting) -> Tensor:
        return self._local(setting)[0].kinks

    def series(self, E: Tensor, U: Tensor, V: Tensor, setting: Setting) -> tuple[Tensor, ...]:
        (local, near), scale = self._local(setting), scale_of(setting.w).unsqueeze(-1)
        B, X = gram(product(E, V) / scale, U * (setting.w.unsqueeze(-2) / scale))
        H, Y, Z, kinks = in_blocks(X, local, setting.order)
        moved = torch.where(near, motion(B + product(B, Z), B, Z), motion(Y, X, Z))
        return product(B, H, V.mH), kinks, moved

    def gradient(self, F_bar: Tensor, G: Tensor, U: Tensor, V: Tensor, L: Quotients) -> Tensor:
        sums = L(True)
        Y = G * sums
        inner = hermitian(G * L(False)) + (Y - Y.mH) / 2
        if U.shape[-2] == U.shape[-1]:
            return product(U, inner, V.mH)
        ratios = sums.diagonal(0, -2, -1).unsqueeze(-2)
        outside = product(F_bar, V) - product(U, G)
        return product(product(U, inner) + outside * ratios, V.mH)
