"""The determinant and the cofactors of a matrix polynomial whose A[0] has any rank.

Jacobi's formula (det A)' = det A · tr(A⁻¹ A') divides by the smallest pivot of A[0] once for each
order, although no term of the determinant lacks a pivot twice. The extra terms cancel, and take the
digits with them long before A[0] is singular.

So complete pivoting first makes A[0] diagonal, with the small pivots last: A = [[P, B], [C, E]].
Only P is inverted. With the Schur complement S = E − C P⁻¹ B,

    det A = det P det S,
    adj A = det P (diag(P⁻¹, 0) det S + [−P⁻¹ B; I] adj S [−C P⁻¹, I]),

and S, of at most four rows, is a sum over permutations. A term of order below D lacks at most D
pivots, so if S holds that many, no small pivot leaves terms that cancel.

Terms still cancel if more pivots are small, or if P(t) is singular at a small t, as I + t B is
for one large eigenvalue of B. So the work is done twice, with t in two units, which changes the
rounding. Coefficients on which the two disagree are read from circles instead.
"""

import functools
import itertools
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ... import _series
from ..._runtime.batches import flat
from ..._runtime.codes import Status
from ..._runtime.thresholds import thresholds
from ..._series.arithmetic import identity_like
from ..._series.extremes import largest, ldexp, power_of_two, spoil
from ..matmul.kernels import mm
from ..matmul.rules import product
from . import det_circles
from .blocked import invert, substitute
from .factors import factor, permutation_sign

_MOST_EXPANDED = 4
# Any number near 1 whose powers are no short binary fractions.
_OTHER_UNIT = 0.9713


def log_derivative(A: Tensor, inverse: Tensor) -> Tensor:
    """Coefficient d is d times that of log det A. The last coefficient of A⁻¹ is not needed."""
    orders = torch.arange(1, len(A), device=A.device).view(-1, 1, 1, 1)
    size = A.shape[-1] ** 2
    rows = inverse[: len(A) - 1].mT.reshape(len(orders), A.shape[1], 1, size)
    columns = (orders * A[1:]).reshape(len(orders), A.shape[1], size, 1)
    return torch.cat([A.new_zeros((1, A.shape[1])), product(rows, columns)[..., 0, 0]])


def exponential(slopes: Tensor) -> Tensor:
    """exp(x − x[0]), where ``slopes[d]`` is d x[d]."""
    result = torch.ones_like(slopes)
    for d in range(1, len(slopes)):
        result[d] = (slopes[1 : d + 1] * result[:d].flip(0)).sum(0) / d
    return result


def _product(factors: Tensor) -> tuple[Tensor, Tensor]:
    """The product along the last axis as a number near 1 and a power of two."""
    scale = power_of_two(factors.abs())
    factors, exponent = factors / scale, scale.log2().round().sum(-1)
    while factors.shape[-1] > 64:
        head, shift = _product(factors[..., :64])
        scale = power_of_two(head.abs())
        factors = torch.cat([factors[..., 64:], (head / scale).unsqueeze(-1)], -1)
        exponent = exponent + shift + scale.log2().round()
    return factors.prod(-1), exponent


def _balance(A: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Scale the rows or columns that are large at t = 0, or small in every coefficient.

    One that outruns the median is scaled down too. It pivots last, and so is added to no other.
    """
    sizes = largest(A, axis)
    size = torch.maximum(sizes[0], sizes.amax(0).clamp(max=1))
    size = size.where(size > 0, 1)
    rates = sizes / size
    lead = (rates / rates.median(-1, True).values.clamp(min=1)).amax(0)
    # The product of the pivots that are expanded must stay in range.
    most = torch.finfo(A.dtype).tiny ** (-0.5 / _MOST_EXPANDED)
    scale = power_of_two(size * lead.clamp(1, most)).unsqueeze(axis)
    return A / scale, scale.log2().round()


def _diagonalize(A0: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """X, Y and pivots with X A0 Y = diag(pivots), and det X det Y, which is 1 or −1."""
    items, N, _ = A0.shape
    item = torch.arange(items, device=A0.device)
    # A border numbers the rows and the columns, and is exchanged with them.
    bordered = torch.nn.functional.pad(A0, (0, 1, 0, 1))
    W, rows, columns = bordered[:, :N, :N], bordered[:, :N, N], bordered[:, N, :N]
    rows[:] = columns[:] = torch.arange(N, device=A0.device)
    for k in range(N - 1):
        place = W[:, k:, k:].abs().flatten(1).max(-1).indices
        for Z, other in (bordered, k + place // (N - k)), (bordered.mT, k + place % (N - k)):
            Z[item, other], Z[:, k] = Z[:, k].clone(), Z[item, other]
        pivot = W[:, k, k, None].where(W[:, k, k, None] != 0, 1)
        column, row = W[:, k + 1 :, k].div_(pivot), W[:, k, k + 1 :]
        W[:, k + 1 :, k + 1 :].addcmul_(column.unsqueeze(-1), row.unsqueeze(-2), value=-1)
        row.div_(pivot)
    orders = torch.stack([rows, columns]).real.long()
    exchanges = torch.eye(N, dtype=A0.dtype, device=A0.device)[orders]
    lower = torch.stack([W, W.mT])
    X, Y = torch.linalg.solve_triangular(lower, exchanges, upper=False, unitriangular=True)
    return X, Y.mT, W.diagonal(0, -2, -1), _parity(orders).prod(0)


def _parity(orders: Tensor) -> Tensor:
    return 1 - 2 * ((orders.unsqueeze(-1) > orders.unsqueeze(-2)).triu().sum((-2, -1)) % 2)


def _leibniz(S: Tensor) -> Tensor:
    """The determinants of small matrices ``(D, ..., row, column, items)``, with no division."""
    N = S.shape[-2]
    if N == 0:
        return _series.constant(S.new_ones((*S.shape[1:-3], S.shape[-1])), len(S))
    orders = torch.tensor([*itertools.permutations(range(N))], device=S.device)
    factors = [S.select(-3, row).index_select(-2, orders[:, row]) for row in range(N)]
    return (functools.reduce(_series.multiply, factors) * _parity(orders).unsqueeze(-1)).sum(-2)


def _adjugate(S: Tensor) -> Tensor:
    """adj S, of shape ``(D, items, N, N)``, for S as in `_leibniz`."""
    k = torch.arange(S.shape[1], device=S.device)
    others = k[:-1] + (k[:-1] >= k.unsqueeze(-1))
    minors = _leibniz(S[:, others[None, :, :, None], others[:, None, None, :]])
    return minors.movedim(-1, 1) * (1 - 2 * ((k + k.unsqueeze(-1)) % 2))


def _between(X: Tensor, A: Tensor, Y: Tensor) -> Tensor:
    return mm(mm(X.expand_as(A), A), Y.expand_as(A))


def _schur(A: Tensor, n: int, cofactors: bool) -> tuple[Tensor, Tensor]:
    """det A or adj A, and P⁻¹, where P has n rows and is the identity at t = 0."""
    P, B, C, S = A[..., :n, :n], A[..., :n, n:], A[..., n:, :n], A[..., n:, n:]
    inverse = substitute(P, identity_like(P), lambda F: F)
    B = product(inverse, B)
    small = (S - product(C, B)).movedim(1, -1).contiguous()
    result = _leibniz(small)[..., None, None]
    if cofactors:
        left = torch.cat([-B, identity_like(S)], -2)
        right = torch.cat([-product(C, inverse), identity_like(S)], -1)
        adjugate = product(left, _adjugate(small), right)
        adjugate[..., :n, :n] += _series.multiply(result, inverse)
        result = adjugate
    if len(A) > 1 and n > 0:
        result = _series.multiply(exponential(log_derivative(P, inverse))[..., None, None], result)
    return result, inverse


def _eliminate(A: Tensor, cofactors: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The determinant or the cofactors, a power of two for each item, and the orders in doubt."""
    D, N = len(A), A.shape[-1]
    X, Y, pivots, sign = _diagonalize(A[0])
    orders = torch.arange(D, device=A.device).unsqueeze(-1)
    zeros = (pivots == 0).sum(-1)
    count = min(N, D, _MOST_EXPANDED)
    n = N - count
    large = pivots[:, :n].where(pivots[:, :n] != 0, 1)
    X[:, :n] /= large.unsqueeze(-1)
    diagonal = torch.cat([torch.ones_like(large), pivots[:, n:]], -1)
    W = torch.cat([torch.diag_embed(diagonal)[None], _between(X, A[1:], Y)])

    def run(W: Tensor) -> tuple[Tensor, Tensor]:
        result, inverse = _schur(W, n, cofactors)
        return _between(Y, result, X).mT if cofactors else result, inverse

    result, inverse = run(W)
    doubtful = (zeros > count).expand(D, -1)
    # Otherwise no term that cancels is larger than the effect of rounding A.
    if D > 3 and N > 2:
        eps, size = torch.finfo(A.dtype).eps, largest(result)
        units = (_OTHER_UNIT ** orders.to(size.dtype))[..., None, None]
        error = largest(run(W * units)[0] / units - result)
        if n > 0:
            error += eps * _series.multiply(largest(inverse), size)
        rounding = eps * _series.multiply(largest(A).index_fill_(0, orders[0], 1), size)
        trusted = (error <= max(eps**-0.2, 16 * N) * rounding) & size.isfinite()
        doubtful = doubtful | (~trusted).cummax(0).values
    vanishes = orders < zeros - int(cofactors)
    value, exponent = _product(large)
    result = (result * (value * sign).view(-1, 1, 1)).masked_fill_(vanishes[..., None, None], 0)
    return result, exponent, doubtful & ~vanishes


def _by_lapack(A: Tensor) -> tuple[Tensor, Tensor, Tensor, Callable[[], Tensor]]:
    """For D = 1: det A as a value and an exponent, the sizes of the pivots, and a call for A⁻¹."""
    LU, exchanges = factor(A, None)
    pivots = LU.diagonal(0, -2, -1)
    value, exponent = _product(pivots)
    inverse = partial(invert, A, LU, exchanges)
    return value * permutation_sign(exchanges), exponent, pivots.abs(), inverse


def _ordinary(A: Tensor, cofactors: bool) -> tuple[Tensor, Tensor] | None:
    """`_eliminate` for D = 1, unless cofactors would divide by a small pivot."""
    value, exponent, sizes, inverse = _by_lapack(A)
    if cofactors and (sizes < torch.finfo(A.dtype).eps).any():
        return None
    value = value.view(1, -1, 1, 1)
    return value * inverse().mT if cofactors else value, exponent


def with_inverse(A: Tensor, inverts: bool) -> tuple[Tensor, Tensor | None, Tensor]:
    """For one coefficient: det A, A⁻¹ if asked for, and an ``info`` that marks graded pivots."""
    value, exponent, sizes, inverse = _by_lapack(A)
    value, (least, most) = ldexp(value, exponent).view(A.shape[:-2]), sizes.aminmax(dim=-1)
    hard = ~(least > thresholds(A.dtype).graded_pivots * most)
    info = (hard.int() * Status.HARD).view(A.shape[1:-2])
    return value, inverse() if inverts else None, info


def _pointwise(A: Tensor, cofactors: bool) -> tuple[Tensor, Tensor]:
    return _ordinary(A, cofactors) or _eliminate(A, cofactors)[:2]


def _of_series(A: Tensor, cofactors: bool) -> tuple[Tensor, Tensor]:
    """`_eliminate`, with a power of two for each coefficient, and no doubts left."""
    result, exponent, doubtful = _eliminate(A, cofactors)
    orders, factors = torch.arange(len(A), device=A.device).unsqueeze(-1), A.shape[-1] - cofactors
    beyond = orders > factors * (orders * (largest(A) > 0)).amax(0)
    result.masked_fill_(beyond[..., None, None], 0)
    exponent, doubtful = exponent.repeat(len(A), 1), doubtful & ~beyond
    if doubtful.any():
        det_circles.mend(result, exponent, doubtful, A, lambda A: _pointwise(A, cofactors), factors)
    return result, exponent


def determinant(A: Tensor, cofactors: bool) -> Tensor:
    """det A, or the cofactors."""
    if A.numel() == 0:
        return (
            A.new_empty(A.shape)
            if cofactors
            else _series.constant(A.new_ones(A.shape[1:-2]), len(A))
        )
    W = flat(A)
    bad = ~largest(W, (0, 2, 3)).isfinite()
    if bad.any():
        W = W.where(~bad.view(-1, 1, 1), identity_like(W))
    W, rows = _balance(W, -1)
    W, columns = _balance(W, -2)
    result, exponent = (_pointwise if len(W) == 1 else _of_series)(W, cofactors)
    exponent = exponent[..., None, None] + rows.sum(-2, True) + columns.sum(-1, True)
    result = ldexp(result, exponent - rows - columns if cofactors else exponent)
    spoil(bad, result)
    return result.contiguous().view(A.shape if cofactors else A.shape[:-2])


def slogdet(A: Tensor) -> tuple[Tensor, Tensor]:
    (D, *batch), W = A.shape[:-2], flat(A)
    LU, exchanges = factor(A, "slogdet" if D > 1 else None)
    pivots = LU.diagonal(0, -2, -1)
    value = pivots.abs().log().sum(-1)
    sign = (pivots.sgn().prod(-1) * permutation_sign(exchanges)).where(value == value, value)
    sign, logarithm = _series.constant(sign, D), _series.constant(value, D)
    if D > 1:
        slopes = log_derivative(W, invert(W[:-1], LU, exchanges))
        logarithm[1:] = slopes.real[1:] / torch.arange(1, D, device=A.device).unsqueeze(-1)
        sign = sign[0] * exponential(slopes - slopes.real)
    return sign.view(D, *batch), logarithm.view(D, *batch)
