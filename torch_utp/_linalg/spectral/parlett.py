"""f(Λ + X) for a diagonal Λ and an X that is zero at the point of expansion.

This is the Schur-Parlett method of Davies and Higham. Clusters of eigenvalues are decoupled by

    (Λ + X) T = T (Λ + Y),    T = I + Z,

with Y inside the diagonal blocks and Z outside them. Y is the part of X T inside, and outside

    (w_i − w_j) Z_ij = (Z Y − X T)_ij.

Each sweep through this gains one order, in t or by autograd alike. Then f(Λ + X) = T f(Λ + Y) T⁻¹,
where each block is a Taylor polynomial about its centre. No step divides by a gap in a cluster.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._series.arithmetic import constant
from ..matmul.rules import product
from .clusters import centres
from .expansions import Comparison, Expansion, Tabulator, expand, kinks_within, terms_for
from .hints import extended


class Local(NamedTuple):
    """f near the values. ``about`` decides the clusters, and ``table`` has the gradients of f.

    ``kinks`` are those within ``reach`` of each value, as `Comparison.kinks` grades them.
    """

    about: Expansion
    table: Tensor
    reach: Tensor
    kinks: Tensor


def localized(
    scout: Tabulator, exact: Tabulator | None, w: Tensor, steps: Tensor, reach: Tensor, order: int
) -> Local:
    about = expand(scout, w, steps, terms_for(order))
    table = exact(w, about.steps, len(about.table)) if exact else about.table
    return Local(about, table, reach, kinks_within(scout, about, reach, order))


def in_blocks(
    X: Tensor, local: Local, order: int, noise: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """f(Λ + X), Y, Z and all the kinks. The values at a kink are a cluster, on one branch of f."""
    about, table, reach, kinks = local
    w, D = about.points, len(X)
    pairs = Comparison(about.along(-1), about.along(-2), order)
    smooth = kinks == 0
    near = torch.minimum(2 * reach, about.steps).masked_fill(smooth, 0)
    forced = w.diff(dim=-1).abs() <= torch.maximum(near[..., 1:], near[..., :-1])
    holds = pairs.holds(math.inf if noise is None else noise.unsqueeze(-1) + noise.unsqueeze(-2))
    centre = centres(w, holds & (smooth.unsqueeze(-1) == smooth.unsqueeze(-2)), forced)
    kinks = kinks.maximum(pairs.kinks().gather(-2, centre.unsqueeze(-2)).squeeze(-2))
    inside = centre.unsqueeze(-1) == centre.unsqueeze(-2)
    H = (w.unsqueeze(-1) - w.unsqueeze(-2)).reciprocal().masked_fill(inside, 0)
    Y, Z = X * inside, -X * H
    for _ in range(order - 1):
        XT = X + product(X, Z)
        Y = XT * inside
        Z = (product(Z, Y) - XT) * H
    offsets = constant((w - w.gather(-1, centre)).diag_embed(), D)
    B = (Y + offsets) / about.steps.gather(-1, centre).unsqueeze(-1)
    table = table.gather(-1, centre.expand(table.shape)).to(X.dtype)
    *rest, P = (extended(term, D).diag_embed() for term in table)
    for term in reversed(rest):
        P = product(P, B) + term
    F = P = P + product(Z, P)
    for _ in range(order):
        F = P - product(F, Z)
    return F, Y, Z, kinks
