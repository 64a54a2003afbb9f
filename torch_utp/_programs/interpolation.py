"""Mixed partial derivatives from univariate series.

The method is that of "Evaluating higher derivative tensors by forward propagation of univariate
Taylor series" by Griewank, Utke and Walther. Coefficient d of f(x + t j) is a homogeneous
polynomial f_d(j) of degree d, so its values at the multi-indices j with |j| = d fix it. Finite
differences of it are exact, and with the interpolation written out they give, for |i| = d,

    ∂^i f = Σ_j γ(i, j) f_d(j),
    γ(i, j) = Σ_{0 < k ≤ i} (−1)^|i−k| binom(i, k) binom(d k / |k|, j) (|k| / d)^d.

γ(i, j) is zero unless j lies in the support of i, and depends only on the entries there. The
powers of |k| cancel, which leaves a sum of integers over j! d^d.

A multi-index is written as the ascending tuple of its variables: (0, 0, 2) for ∂₀∂₀∂₂.
"""

from collections import Counter
from functools import cache, lru_cache
from itertools import combinations_with_replacement, product
from math import comb, factorial, log2, prod
from typing import NamedTuple

import numpy as np


class Plan(NamedTuple):
    """Partial `rows[e]` gains `weights[e]` times derivative d along `columns[e]` / `unit(d)`."""

    indices: np.ndarray  # (count, d): the multi-indices, which are also the directions
    rows: np.ndarray
    columns: np.ndarray
    weights: np.ndarray
    layout: np.ndarray  # (n**d,): the partial at each entry of the full tensor


def unit(d: int) -> int:
    """A power of two near d. Along directions divided by it, derivatives are sized as partials."""
    return 1 << round(log2(d))


def check_size(n: int, d: int) -> None:
    """Refuse a plan that cannot be stored, or would take hours to make."""

    def steps(k: int) -> float:
        """For the partials in k distinct variables: their weights, and their rows of the plan."""
        return comb(d - 1, k - 1) * comb(k + d - 1, d) * ((d / k + 1) ** k + comb(n, k))

    if d * log2(n) > 30 or sum(map(steps, range(1, min(n, d) + 1))) > 2**30:
        raise ValueError(
            f"derivative_tensor: order {d} in {n} entries has {n}**{d} partials for each output, "
            "which passes the limit of 2**30 partials or interpolation steps. If x is a batch of "
            "points, apply torch.func.vmap. For derivatives along directions, use derivative."
        )


@lru_cache(maxsize=4)
def plan(n: int, d: int) -> Plan:
    indices = list(combinations_with_replacement(range(n), d))
    position = {index: p for p, index in enumerate(indices)}
    rows, columns, weights = [], [], []
    for row, index in enumerate(indices):
        variables, pattern = zip(*Counter(index).items(), strict=True)
        for direction, weight in _weights(pattern):
            rows.append(row)
            columns.append(position[tuple(variables[v] for v in direction)])
            weights.append(weight)
    table = np.array(indices)
    entries = np.sort(np.indices((n,) * d).reshape(d, -1), axis=0)
    layout = np.searchsorted(
        np.ravel_multi_index(tuple(table.T), (n,) * d),
        np.ravel_multi_index(tuple(entries), (n,) * d),
    )
    return Plan(table, np.array(rows), np.array(columns), np.array(weights), layout)


@cache
def _weights(i: tuple[int, ...]) -> list[tuple[tuple[int, ...], float]]:
    """The nonzero γ(i, j) unit(d)ᵈ / d!, for a multi-index whose entries `i` are all positive."""
    d = sum(i)
    differences = []
    for k in product(*(range(entry + 1) for entry in i)):
        if size := sum(k):
            factor = (-1) ** (d - size) * prod(map(comb, i, k))
            falling = [[prod(d * e - m * size for m in range(j)) for j in range(d + 1)] for e in k]
            differences.append((factor, falling))
    found = []
    for direction in combinations_with_replacement(range(len(i)), d):
        j = [direction.count(variable) for variable in range(len(i))]
        total = sum(
            factor * prod(map(list.__getitem__, falling, j)) for factor, falling in differences
        )
        if total:
            found.append(
                (direction, total * unit(d) ** d / (prod(map(factorial, j)) * d**d * factorial(d)))
            )
    return found
