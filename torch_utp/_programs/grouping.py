"""Which values a cut takes as tied.

A gap is small only against the scale on which the program varies. That is usually the size of the
matrix. But a root or a logarithm tells small values apart, and varies on the scale of each.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._linalg.eigh import ties
from . import tie_policy
from .cutting import ROUNDINGS, Cut, SingularCut, ties_of, tolerance
from .tie_policy import FIRST_ORDER


class Grouping(NamedTuple):
    values: Tensor  # ascending, behind a zero if `padded`
    links: Tensor
    sizes: Tensor  # of the matrix, or if `graded` of each value
    zero: Tensor  # the bound of the singular values that vanish
    near: float
    padded: bool
    graded: bool = False
    is_fine: bool = False  # whether it divides by gaps that are near ties

    @classmethod
    def by_matrix(cls, w: Tensor, A: Tensor, singular: bool, rtol: float | None) -> "Grouping":
        values = tie_policy.singular_spectrum(w, A) if singular else w
        size, near = FIRST_ORDER.size(w), FIRST_ORDER.near(values, rtol)
        bound = near * size
        return cls(values, values.diff() <= bound, size, bound, near, values.shape != w.shape)

    def by_value(self, vectors: list[Tensor]) -> "Grouping":
        """Another one, if small values are tied. Ties that rounding explains become exact."""
        values, size, eps = self.values, self.sizes, torch.finfo(self.values.dtype).eps
        small = values.abs() < size * (4 * ROUNDINGS * eps / tolerance(values.dtype))
        # In a matrix that is nearly zero, no value shows what the program's terms are rounded to.
        if not (self.links & small[..., 1:]).any() or (ties.norm(values) < size).any():
            return self
        w, V = values[..., self.padded :], vectors[-1]
        rounding = ties.rounding(w, V if len(vectors) == 1 else V.flip(-1))
        rounding = torch.nn.functional.pad(rounding, (int(self.padded), 0))
        noise = ties.find(values, rounding, math.sqrt(w.shape[-1]) * rounding, 2) & self.links
        values = ties.equalized(values, noise)
        links = values.diff() <= self.near * values[..., 1:].abs()
        sizes = torch.where(values == 0, size, values.abs())[..., self.padded :]
        zero = ROUNDINGS * eps * size
        return self._replace(
            values=values, links=links, sizes=sizes, zero=zero, graded=True, is_fine=True
        )

    def narrowed(self, share: float) -> "Grouping":
        """One for a steep program, to which closing a near tie does more harm than usual."""
        near = share * self.near
        links = self.values.diff() <= near * self.sizes
        return self._replace(links=links, zero=near * self.sizes, near=near, is_fine=True)

    def can_narrow(self) -> bool:
        """Whether some of its ties are more than rounding."""
        least = ROUNDINGS * torch.finfo(self.values.dtype).eps * self.sizes
        return not self.graded and bool((self.links & (self.values.diff() > least)).any())

    def is_apart(self) -> bool:
        """Whether every gap is more than rounding."""
        gaps, eps = self.values.diff(), torch.finfo(self.values.dtype).eps
        sizes = self.sizes[..., 1 - self.padded :] if self.graded else self.sizes
        return (gaps / sizes).min().item() > ROUNDINGS * eps

    def cut(self, matrix: Tensor, vectors: list[Tensor]) -> Cut:
        if len(vectors) == 1:
            return Cut(
                matrix, self.values.detach(), vectors, self.sizes, ties_of(self.links, matrix.dtype)
            )
        s, links = (X[..., self.padded :].flip(-1) for X in (self.values, self.links))
        tied = ties_of(links, matrix.dtype)
        # One zero of a real square matrix leaves its vectors smooth.
        zero = tied.inside[..., -1] & (self.values[..., 1:2] <= self.zero)
        return SingularCut(matrix, s, vectors, self.sizes.flip(-1), tied, zero)
