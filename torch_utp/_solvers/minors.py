"""The determinant and the cofactors of a small matrix polynomial, without any division.

Level k holds the minors of the first k rows, one for each set of k columns. Expanding along row k
gives them from level k − 1, in N 2^(N−1) products of series over all levels. No term arises that is
not a term of the determinant, so small entries do no harm. The cofactors are the gradient, which
one sweep back through the levels gives.
"""

import functools
import itertools

import torch
from torch import Tensor

from .._series import multiply


@functools.cache
def _level(N: int, k: int) -> tuple[Tensor, Tensor]:
    """The sets of k columns, and where each stands in level k − 1 with one column left out."""
    places = {subset: i for i, subset in enumerate(itertools.combinations(range(N), k - 1))}
    subsets = list(itertools.combinations(range(N), k))
    smaller = [[places[subset[:j] + subset[j + 1 :]] for j in range(k)] for subset in subsets]
    return torch.tensor(subsets, device="cpu"), torch.tensor(smaller, device="cpu")


def expand(A: Tensor, cofactors: bool) -> tuple[Tensor, Tensor | None]:
    """det A, of shape ``(D, items)``, and if asked for, the matrix of cofactors."""
    D, items, N, _ = A.shape
    A = A.permute(2, 0, 3, 1).contiguous()  # (row, D, column, items)
    one = A.new_zeros((D, 1, items))
    one[0] = 1
    minors, steps = one, []
    for row in range(N):
        columns, smaller = (index.to(A.device) for index in _level(N, row + 1))
        signs = 1 - 2 * ((row + torch.arange(row + 1, device=A.device)) % 2).unsqueeze(-1)
        steps.append((columns, smaller, signs, minors))
        minors = multiply(A[row][:, columns] * signs, minors[:, smaller]).sum(2)
    if not cofactors:
        return minors[:, 0], None
    C, weights = torch.zeros_like(A), one
    for row, (columns, smaller, signs, below) in reversed(list(enumerate(steps))):
        signed = weights.unsqueeze(2) * signs
        C[row].index_add_(1, columns.flatten(), multiply(signed, below[:, smaller]).flatten(1, 2))
        terms = multiply(signed, A[row][:, columns]).flatten(1, 2)
        weights = torch.zeros_like(below).index_add_(1, smaller.flatten(), terms)
    return minors[:, 0], C.permute(1, 3, 0, 2)
