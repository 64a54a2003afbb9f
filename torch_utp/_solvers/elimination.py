"""The determinant and the cofactors of a matrix polynomial whose A[0] has any rank.

Jacobi's formula (det A)' = det A · tr(A⁻¹ A') divides by the smallest pivot of A[0] once for each
order, although no term of the determinant lacks a pivot twice. The extra terms cancel, and take the
digits with them long before A[0] is singular.

So complete pivoting first makes A[0] diagonal, with the small pivots last: A = [[P, B], [C, E]].
Only P is inverted. With the Schur complement S = E − C P⁻¹ B,

    det A = det P det S,
    adj A = det P (diag(P⁻¹, 0) det S + [−P⁻¹ B; I] adj S [−C P⁻¹, I]),

and S is expanded in minors. A term of order below D lacks at most D pivots. If S holds that many,
nothing that cancels is larger than a true term. S is kept smaller where the pivots are alike.
"""

import math

import torch
from torch import Tensor

from .. import _series
from .._autograd.matmul import product
from .._backends.blocked.guards import largest, power_of_two, spoil
from .._shared import flat, ldexp, mm, refuse
from . import minors
from .lu import factor, permutation_sign
from .substitution import invert, substitute
from .support import identity_like

# S always takes the first number of pivots, which is cheap, and never more than the second.
_FEWEST, _MOST = 4, 14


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
    """Scale the rows or columns that are large at t = 0, or small in every coefficient."""
    sizes = largest(A, axis)
    size = torch.maximum(sizes[0], sizes.amax(0).clamp(max=1))
    scale = power_of_two(size.where(size > 0, 1)).unsqueeze(axis)
    return A / scale, scale.log2().round()


def _diagonalize(A0: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """X, Y and pivots with X A0 Y = diag(pivots), and det X det Y, which is 1 or −1."""
    items, N, _ = A0.shape
    W, item = A0.clone(), torch.arange(items, device=A0.device)
    rows, columns = torch.arange(N, device=A0.device).repeat(2, items, 1)
    sign = torch.ones_like(item)
    for k in range(N - 1):
        place = W[:, k:, k:].abs().flatten(1).argmax(-1)
        for view, order, other in (W, rows, place // (N - k)), (W.mT, columns, place % (N - k)):
            sign = sign.where(other == 0, -sign)
            for Z in view, order:
                Z[item, k + other], Z[:, k] = Z[:, k].clone(), Z[item, k + other]
        pivot = W[:, k, k, None]
        W[:, k + 1 :, k] /= pivot.where(pivot != 0, 1)
        W[:, k + 1 :, k + 1 :].addcmul_(W[:, k + 1 :, k, None], W[:, None, k, k + 1 :], value=-1)
        W[:, k, k + 1 :] /= pivot.where(pivot != 0, 1)
    identity = torch.eye(N, dtype=A0.dtype, device=A0.device)
    X = torch.linalg.solve_triangular(W, identity[rows], upper=False, unitriangular=True)
    Y = torch.linalg.solve_triangular(W.mT, identity[columns], upper=False, unitriangular=True)
    return X, Y.mT, W.diagonal(0, -2, -1), sign


def _between(X: Tensor, A: Tensor, Y: Tensor) -> Tensor:
    return mm(mm(X.expand_as(A), A), Y.expand_as(A))


def _small_count(pivots: Tensor, D: int) -> tuple[int, Tensor]:
    """How many pivots S takes, and the items for which that is too few."""
    N = pivots.shape[-1]
    logs = torch.cat([pivots.abs().flip(-1).log2(), pivots.real.new_zeros(len(pivots), D)], -1)
    precision = -math.log2(torch.finfo(logs.dtype).eps)
    for count in range(min(N, D, _FEWEST), min(N, D, _MOST + 1)):
        # The bits lost when a term divides by the smallest pivot of P in place of the next ones.
        bits = (logs[:, count:D] - logs[:, count, None]).clamp(min=0).sum(-1)
        if (bits <= precision / 5).all() or count == _MOST:
            return count, ~(bits <= precision / 2)
    return min(N, D), torch.zeros_like(logs[:, 0], dtype=torch.bool)


def _eliminate(A: Tensor, like: Tensor, cofactors: bool) -> tuple[Tensor, Tensor]:
    """The determinant or the cofactors, and a power of two by which to scale each item."""
    D, N = len(A), A.shape[-1]
    X, Y, pivots, sign = _diagonalize(A[0])
    vanishes = (pivots == 0).sum(-1) > D
    pivots = pivots.masked_fill(vanishes.unsqueeze(-1), 1)
    count, failed = _small_count(pivots, D)
    message = (
        f"more than {_MOST} singular values of A[0] vanish or fall off steeply in {{where}}, which "
        f"leaves too few digits at order {D - 1}. Ask for an order below {_MOST}."
    )
    refuse("det", failed, like, message)
    n = N - count
    X[:, :n] /= pivots[:, :n, None]
    diagonal = torch.cat([torch.ones_like(pivots[:, :n]), pivots[:, n:]], -1)
    A = torch.cat([torch.diag_embed(diagonal)[None], _between(X, A[1:], Y)])
    P, B, C, S = A[..., :n, :n], A[..., :n, n:], A[..., n:, :n], A[..., n:, n:]
    inverse = substitute(P, identity_like(P), lambda F: F)
    B = product(inverse, B)
    S = S - product(C, B)
    parts = [minors.expand(part, cofactors) for part in S.split(max(1, 2**22 // D >> count), 1)]
    result = torch.cat([part[0] for part in parts], 1)[..., None, None]
    if cofactors:
        adjugate = torch.cat([part[1] for part in parts if part[1] is not None], 1).mT
        left = torch.cat([-B, identity_like(S)], -2)
        right = torch.cat([-product(C, inverse), identity_like(S)], -1)
        adjugate = product(left, adjugate, right)
        adjugate[..., :n, :n] += _series.multiply(result, inverse)
        result = _between(Y, adjugate, X).mT
    value, exponent = _product(pivots[:, :n])
    det_P = exponential(log_derivative(P, inverse)) if D > 1 else 1
    scale = (det_P * value * sign * ~vanishes).view(D, -1, 1, 1)
    return _series.multiply(scale, result), exponent


def _ordinary(A: Tensor, cofactors: bool) -> tuple[Tensor, Tensor] | None:
    """`_eliminate` for D = 1 by LAPACK, unless cofactors would divide by a small pivot."""
    LU, exchanges = factor(A, None)
    pivots = LU.diagonal(0, -2, -1)
    if cofactors and (pivots.abs() < torch.finfo(A.dtype).eps).any():
        return None
    value, exponent = _product(pivots)
    value = (value * permutation_sign(exchanges)).view(1, -1, 1, 1)
    return value * invert(A, LU, exchanges).mT if cofactors else value, exponent


def determinant(A: Tensor, cofactors: bool) -> Tensor:
    """det A as 1×1 matrices, or the cofactors, with one batch axis. A is not empty."""
    W = flat(A)
    bad = ~largest(W, (0, 2, 3)).isfinite()
    if bad.any():
        W = W.where(~bad.view(-1, 1, 1), identity_like(W))
    W, rows = _balance(W, -1)
    W, columns = _balance(W, -2)
    result, exponent = (len(W) == 1 and _ordinary(W, cofactors)) or _eliminate(W, A, cofactors)
    exponent = exponent.view(-1, 1, 1) + rows.sum(-2, True) + columns.sum(-1, True)
    if len(W) > W.shape[-1]:
        orders = torch.arange(len(W), device=A.device).view(-1, 1, 1, 1)
        degree = (orders * (W != 0).any(-1, True).any(-2, True)).amax(0)
        result = result.masked_fill(orders > degree * (W.shape[-1] - cofactors), 0)
    result = ldexp(result, exponent - rows - columns if cofactors else exponent)
    spoil(bad, result)
    return result.contiguous()
