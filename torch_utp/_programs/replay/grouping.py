"""Which values a cut takes as tied.

A gap is small only against the scale on which the program varies. That is usually the size of the
matrix. But a root or a logarithm tells small values apart, and varies on the scale of each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._linalg.eigh import ties
from .. import tie_policy
from ..arrays import Array, flipped, light, like, steps, tensor
from ..tie_policy import FIRST_ORDER, ROUNDINGS
from .cutting import Cut, SingularCut, ties_of, tolerance


class Grouping(NamedTuple):
    values: Array  # ascending, behind a zero if `padded`
    links: Array
    sizes: Array  # of the matrix, or if `graded` of each value
    zero: Array  # the bound of the singular values that vanish
    near: float
    dtype: torch.dtype
    padded: bool
    graded: bool = False
    is_fine: bool = False  # whether it divides by gaps that are near ties

    @classmethod
    def by_matrix(
        cls, w: Tensor, A: Tensor, singular: bool, rtol: float | None, vectors: bool
    ) -> "Grouping":
        spectrum = tie_policy.singular_spectrum(w.detach(), A) if singular else w
        values, near, dtype = light(spectrum, A), FIRST_ORDER.near(spectrum, rtol, vectors), w.dtype
        size = FIRST_ORDER.size(values, dtype)
        bound = near * size
        return cls(
            values, steps(values) <= bound, size, bound, near, dtype, values.shape != w.shape
        )

    def by_value(self, vectors: list[Tensor]) -> "Grouping":
        """Another one, if small values are tied. Ties that rounding explains become exact."""
        eps = torch.finfo(self.dtype).eps
        small = abs(self.values) < self.sizes * (4 * ROUNDINGS * eps / tolerance(self.dtype))
        if not (self.links & small[..., 1:]).any():
            return self
        values, size = tensor(self.values), tensor(self.sizes)
        # In a matrix that is nearly zero, no value shows what the program's terms are rounded to.
        if (ties.norm(values) < size).any():
            return self
        w, V = values[..., self.padded :], vectors[-1]
        rounding = ties.rounding(w, V if len(vectors) == 1 else V.flip(-1))
        rounding = torch.nn.functional.pad(rounding, (int(self.padded), 0))
        noise = ties.find(values, rounding, math.sqrt(w.shape[-1]) * rounding, 2)
        values = ties.equalized(values, noise & tensor(self.links))
        links = values.diff() <= self.near * values[..., 1:].abs()
        sizes = torch.where(values == 0, size, values.abs())[..., self.padded :]
        values, links, sizes = (like(X, self.values) for X in (values, links, sizes))
        zero = ROUNDINGS * eps * self.sizes
        return self._replace(
            values=values, links=links, sizes=sizes, zero=zero, graded=True, is_fine=True
        )

    def narrowed(self, share: float) -> "Grouping":
        """One for a steep program, to which closing a near tie does more harm than usual."""
        near = share * self.near
        links = steps(self.values) <= near * self.sizes
        return self._replace(links=links, zero=near * self.sizes, near=near, is_fine=True)

    def can_narrow(self) -> bool:
        """Whether some of its ties are more than rounding."""
        least = ROUNDINGS * torch.finfo(self.dtype).eps * self.sizes
        return not self.graded and bool((self.links & (steps(self.values) > least)).any())

    def is_apart(self) -> bool:
        """Whether every gap is more than rounding."""
        sizes = self.sizes[..., 1 - self.padded :] if self.graded else self.sizes
        return bool((steps(self.values) / sizes).min() > ROUNDINGS * torch.finfo(self.dtype).eps)

    def cut(self, matrix: Tensor, vectors: list[Tensor]) -> Cut:
        bases = [like(V, self.values) for V in vectors]
        if len(vectors) == 1:
            return Cut(matrix, self.values, bases, self.sizes, ties_of(self.links, matrix.dtype))
        s, links = (flipped(X[..., self.padded :]) for X in (self.values, self.links))
        tied = ties_of(links, matrix.dtype)
        # One zero of a real square matrix leaves its vectors smooth.
        zero = tied.inside[..., -1] & (self.values[..., 1:2] <= self.zero)
        return SingularCut(matrix, s, bases, flipped(self.sizes), tied, zero)
