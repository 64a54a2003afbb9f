"""The principal roots, powers and logarithm of a general series.

All work is in the Schur basis of coefficient 0, where the base is triangular. Each term of a root
solves a triangular Sylvester equation, which divides by sums of roots of eigenvalues. The rest is

    log X = 2ᵏ log(I + Y),    I + Y = X^(1/2ᵏ),    Xᵖ = exp(p log X),

with as many roots as make the base of Y small. No step divides by a gap, or needs eigenvectors.
A power above 2 of an ill-conditioned series takes the quadrature of `steep`.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Context
from ..._runtime.report import refuse
from ..._runtime.thresholds import thresholds
from ..._series.extremes import largest, power_of_two
from . import kernels, multiseries
from .exponential import exponential, norm_bound
from .rules import Frechet, directions
from .steep import room, steep_power

# Up to this norm, log(I + Y) needs this degree.
_RADIUS, _DEGREE = 0.25, 27
# The most rows that are solved in one call.
_ROWS = 64
# Nearer to the negative axis the quadrature takes too many nodes. The product may then lose this
# many bits more than it usually may.
_LEAST_ROOM, _MORE_BITS = 2**-6, 14


def _solve(A: Tensor, B: Tensor, X: Tensor) -> None:
    """Overwrite X with the Z of A Z + Z B = X, for upper triangular A and B."""
    m, n = X.shape[-2:]
    if m > max(n, _ROWS):
        k = m // 2
        _solve(A[:, k:, k:], B, X[:, k:])
        _solve(A[:, :k, :k], B, X[:, :k].sub_(A[:, :k, k:] @ X[:, k:]))
    elif n > 1:
        k = n // 2
        _solve(A, B[:, :k, :k], X[..., :k])
        _solve(A, B[:, k:, k:], X[..., k:].sub_(X[..., :k] @ B[:, :k, k:]))
    elif m > 1:
        shifted = A.clone()
        shifted.diagonal(0, -2, -1).add_(B[:, 0])
        X.copy_(torch.linalg.solve_triangular(shifted, X, upper=True))
    else:
        X.div_(A + B)


def _triangular_root(T: Tensor) -> None:
    k = T.shape[-1] // 2
    if k == 0:
        T.sqrt_()
        return
    _triangular_root(T[:, :k, :k])
    _triangular_root(T[:, k:, k:])
    _solve(T[:, :k, :k], T[:, k:, k:], T[:, :k, k:])


def _root(X: Tensor) -> Tensor:
    S = X.clone()
    _triangular_root(S[0, 0])
    for index, pairs in multiseries.splits(S):
        for a, b in pairs:
            S[index].sub_(S[a] @ S[b])
        _solve(S[0, 0], S[0, 0], S[index])
    return S


def _inverse(X: Tensor) -> Tensor:
    Y, eye = torch.empty_like(X), torch.eye(X.shape[-1], dtype=X.dtype, device=X.device)
    Y[0, 0] = torch.linalg.solve_triangular(X[0, 0], eye, upper=True)
    for index, pairs in multiseries.splits(X):
        rest = sum((X[a] @ Y[b] for a, b in pairs), X[index] @ Y[0, 0])
        Y[index] = torch.linalg.solve_triangular(X[0, 0], -rest, upper=True)
    return Y


def _logarithm(X: Tensor) -> Tensor:
    X, logs = X.clone(), multiseries.diagonal(X).log()
    eye, factors = torch.eye(X.shape[-1], device=X.device), logs.real.new_ones(len(logs), 1)
    # The terms of order d act like a base whose logarithm is larger by about log d.
    more = math.log2(multiseries.order(X) + 1)
    while True:
        distance = norm_bound(X[0, 0] - eye) + more / factors[:, 0]
        (items,) = ((distance > _RADIUS) & distance.isfinite()).nonzero(as_tuple=True)
        if len(items) == 0:
            break
        X[:, :, items] = _root(X[:, :, items])
        factors[items] *= 2
    multiseries.diagonal(X).copy_((logs / factors).expm1())
    L = multiseries.polynomial(X, [(-1) ** j / (j + 1) for j in range(_DEGREE)])
    multiseries.diagonal(L.mul_(factors.unsqueeze(-1))).copy_(logs)
    return L


def _power(X: Tensor, p: float) -> Tensor:
    whole = math.trunc(p)
    if whole != 0:
        base = X if p > 0 else _inverse(X)
        return multiseries.times(multiseries.power(base, abs(whole)), _power(X, p - whole))
    if abs(p) == 0.5:
        return _root(X) if p > 0 else _inverse(_root(X))
    return exponential(_logarithm(X).mul_(p))


def _lost_bits(w: Tensor, p: float, order: int) -> Tensor:
    """Those that `_power` loses to cancellation, beyond what rounding its input would cost."""
    whole, fraction = divmod(p, 1)
    low, high = w.abs().log2().aminmax(dim=-1)
    excess = min(whole, order - fraction) - min(max(order + 1 - p, 0), 1)
    return (high - low) * max(excess, 0)


def _steep_power(X: Tensor, p: float) -> Tensor:
    scale = multiseries.diagonal(X).abs().amax(-1)[:, None, None]
    X = X / scale

    def resolvent(shift: float) -> Tensor:
        Y = X.clone()
        multiseries.diagonal(Y).add_(shift)
        return _inverse(Y)

    half = scale ** (p / 2)
    return steep_power(X, multiseries.diagonal(X), p, resolvent, is_normal=False) * half * half


def _mend(Y: Tensor, X: Tensor, p: float, allowed: float) -> None:
    """Replace the terms of Y = Xᵖ in the items where a quadrature loses less than the product."""
    w, order = multiseries.diagonal(X), multiseries.order(X)
    angle = room(w)
    own = min(order, p) - (order + 1) * angle.clamp(max=1).log2()
    better = (_lost_bits(w, p, order) > own.clamp(min=allowed)) & (angle >= _LEAST_ROOM)
    (items,) = better.nonzero(as_tuple=True)
    if len(items) > 0:
        Z = _steep_power(X[:, :, items], p)
        Z[0, 0] = Y[0, 0, items]
        Y[:, :, items] = Z


class Principal(Frechet):
    """The power p, which is no integer, or the logarithm for None. A[0] = V T W, with W = V⁻¹."""

    schema = (
        "principal(Tensor A, Tensor? E, Tensor T, Tensor V, Tensor W, float? p, str function)"
        " -> Tensor"
    )
    deferrable = True

    @classmethod
    def compute(cls, A: Tensor, *args: Any) -> Tensor:
        return kernels.principal(cls.blocked, (A, *args), args[-2])

    @classmethod
    def blocked(cls, A: Tensor, *args: Any) -> Tensor:
        E, T, *_, p, function = args
        if p is not None and p > 2 and A.numel() > 0:
            w, order = T[0].diagonal(0, -2, -1), len(A) - 1 + len(directions(E))
            lost = _lost_bits(w, p, order) - thresholds(A.dtype).steep_bits
            refuse(
                function,
                (lost > _MORE_BITS) & (room(w) < _LEAST_ROOM),
                A,
                "A[0] is ill-conditioned in {where} and has an eigenvalue near the negative real "
                "axis, so these derivatives of its power would lose most digits. Take a lower "
                "order, or add a multiple of the identity.",
            )
        F = super().blocked(A, *args)
        if E is None and A.numel() > 0:
            refuse(
                function,
                T[0, ..., 0, 0].isfinite() & ~largest(F[0]).isfinite(),
                A,
                "the result for A[0] overflows in {where}. Use float64, or rescale the problem.",
            )
        return F

    @staticmethod
    def fill(
        F: Tensor,
        A: Tensor,
        E: Tensor | None,
        T: Tensor,
        V: Tensor,
        W: Tensor,
        p: float | None,
        _: str,
    ) -> None:
        X = multiseries.assemble(A, directions(E)).to(T.dtype)
        for index, _pairs in multiseries.splits(X):
            X[index] = W[0] @ X[index] @ V[0]
        X[0, 0] = T[0]
        # Centre the sizes of the eigenvalues on 1, unless they are near it.
        w = multiseries.diagonal(X).clone()
        low, high = w.abs().sqrt().aminmax(dim=-1)
        scale = power_of_two(math.sqrt(2) * low * high)[:, None, None]
        if p is None:
            Y = _logarithm(X.div_(scale))
            multiseries.diagonal(Y).copy_(w.log())
        else:
            half = scale ** (p / 2)
            Y = _power(X.div_(scale), p)
            if p > 2:
                _mend(Y, X, p, thresholds(A.dtype).steep_bits)
            Y.mul_(half).mul_(half)
        Y = V @ Y[-1] @ W
        F.copy_(Y if F.is_complex() else Y.real)

    @classmethod
    def _varied(
        cls, ctx: Context, saved: Sequence[Any], adjoint: bool, place: int | None, X: Tensor
    ) -> Tensor:
        # The hints are not those of Aᴴ, so use F(Aᴴ; Eᴴ) = F(A; E)ᴴ.
        if adjoint:
            return super()._varied(ctx, saved, False, place, X.mH).mH
        return super()._varied(ctx, saved, False, place, X)


principal = register(Principal)
