"""Arithmetic on matrix series in t and in k further variables whose squares vanish.

The coefficient of e_1 ⋯ e_k in f(A + e_1 E_1 + ... + e_k E_k) is the k-th Fréchet derivative of f,
so one algorithm gives a function and all its derivatives. A multiseries is a tensor
``(2**k, D, batch, N, N)``. The bits of its first index say which variables a term carries, and
``X[0, 0]`` is its base.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from ..matmul.kernels import matmul, mm
from .batched import doubled, half_over_sums, into_basis

_Index = tuple[int, int]


def assemble(A: Tensor, directions: Sequence[Tensor]) -> Tensor:
    """A + e_1 E_1 + ... + e_k E_k."""
    X = A.new_zeros((2 ** len(directions), *A.shape))
    X[0] = A
    for index, E in enumerate(directions):
        X[2**index] = E
    return X


def in_basis(V: Tensor, A: Tensor, directions: Sequence[Tensor] = ()) -> Tensor:
    """The Hermitian part of Vᴴ (A + e_1 E_1 + ... + e_k E_k) V, with zeros for the base."""
    X = A.new_zeros((2 ** len(directions), *A.shape))
    for d in range(1, len(A)):
        into_basis(V, A[d], X[0, d])
    for index, E in enumerate(directions):
        for d in range(len(A)):
            into_basis(V, E[d], X[2**index, d])
    return X


def order(X: Tensor) -> int:
    """The highest total degree of a term."""
    return X.shape[1] - 1 + (len(X) - 1).bit_length()


def diagonal(X: Tensor) -> Tensor:
    """A view of the diagonal of the base."""
    return X[0, 0].diagonal(0, -2, -1)


def with_base(X: Tensor, values: Tensor) -> Tensor:
    """Overwrite the base of X with a diagonal matrix."""
    X[0, 0].zero_()
    diagonal(X).copy_(values)
    return X


def _subsets(bits: int) -> list[int]:
    return [part for part in range(bits + 1) if part & bits == part]


def splits(X: Tensor) -> Iterator[tuple[_Index, list[tuple[_Index, _Index]]]]:
    """Each term after the base, with the pairs of such terms whose product it is."""
    for bits in range(len(X)):
        for d in range(bits == 0, X.shape[1]):
            pairs = [((a, k), (bits - a, d - k)) for a in _subsets(bits) for k in range(d + 1)]
            yield (bits, d), pairs[1:-1]


def times(X: Tensor, Y: Tensor) -> Tensor:
    terms = []
    for bits in range(len(X)):
        first, *rest = (matmul(X[a], Y[bits - a], 0) for a in _subsets(bits))
        for term in rest:
            first.add_(term)
        terms.append(first)
    return terms[0].unsqueeze(0) if len(terms) == 1 else torch.stack(terms)


def power(X: Tensor, n: int, multiply: Callable[[Tensor, Tensor], Tensor] = times) -> Tensor:
    """Xⁿ for n ≥ 1, by repeated squaring."""
    if n == 1:
        return X
    half = power(X, n // 2, multiply)
    square = multiply(half, half)
    return multiply(square, X) if n % 2 == 1 else square


def polynomial(X: Tensor, coefficients: Sequence[float]) -> Tensor:
    """c_1 X + c_2 X² + ... + c_m Xᵐ in about 2 √m products, after Paterson and Stockmeyer."""
    width = math.isqrt(len(coefficients))
    powers = [X]
    while len(powers) < width:
        powers.append(times(powers[-1], X))
    Y = None
    for start in reversed(range(0, len(coefficients), width)):
        first, *rest = coefficients[start : start + width]
        Y = first * X if Y is None else times(Y, powers[-1]).add_(X, alpha=first)
        for term, coefficient in zip(powers[1:], rest, strict=False):
            Y.add_(term, alpha=coefficient)
    assert Y is not None
    return Y


def root(X: Tensor, s: Tensor) -> Tensor:
    """The Hermitian S with S² = X and base diag(s). Reads the Hermitian part, and not the base.

    Each term solves diag(s) S_i + S_i diag(s) = X_i − Σ S_a S_b, which divides by sums alone.
    """
    S, H = with_base(X.new_empty(X.shape), s), half_over_sums(s)
    for index, pairs in splits(X):
        rest = X[index]
        for a, b in pairs:
            if a <= b:
                rest = rest.add(mm(S[a], S[b]), alpha=-1 if a == b else -2)
        doubled(rest, out=S[index]).mul_(H)
    return S


def inverse(X: Tensor, w: Tensor) -> Tensor:
    """The inverse of X with diag(w) in place of its base."""
    Y = with_base(X.new_empty(X.shape), w.reciprocal())
    for index, pairs in splits(X):
        rest = X[index] / w.unsqueeze(-2)
        for a, b in pairs:
            rest.add_(mm(X[a], Y[b]))
        torch.div(rest, -w.unsqueeze(-1), out=Y[index])
    return Y
