"""The SVD of a square or tall matrix as an operator.

With B = [Uᴴ dA V] and (X, Y) = resolve(dA V, dAᴴ U), as in svd_resolvent.py,

    ds = Re diag B,    dU = X + U Ω,    dV = Y − V Ω,    Ωᵢⱼ = (B − Bᴴ)ᵢⱼ / 2 (σᵢ + σⱼ).

Ω turns U against V inside a block. Their common turn is free, and we take it to be zero; the caller
pins what remains of it, a sign or phase for each column.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _series
from .._autograd.matmul import product
from .._autograd.operator import Operator, register, save
from .._backends.report import warn, where
from .._shared import Decision, flat
from .support import with_value
from .svd_frame import ZERO, is_small
from .svd_lift import decompose, normalize
from .svd_resolvent import or_zeros, overlap, resolve


class TieWarning(Decision):
    """Warns if any column is marked. The result is zero, and is used so that compilers keep it."""

    schema = "svd_tie_warning(Tensor reached) -> Tensor"

    @staticmethod
    def compute(reached: Tensor) -> Tensor:
        if reached.any():
            warn(
                "torch_utp.svd: a derivative reaches tied (repeated) or vanishing singular values "
                f"in {where(reached[0, ..., 0, :].any(-1))}. Single such triples have none, so the "
                "terms between them are left out. That is right for isolated triples and for "
                "functions of the whole tied subspace, but not for a hand-written U f(S) Vᵀ: use "
                "polar, pinv or null_space. For distinct singular values, lower rtol."
            )
        return reached.new_zeros(reached.shape)


def _nonzero_columns(X: Tensor) -> Tensor:
    return (X != 0).any(0, keepdim=True).any(-2, keepdim=True)


def _checked(V: Tensor, labels: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """V, after a look at the columns that a derivative reaches in U or s, and in V."""
    tied = (labels == labels.mT).sum(-2, keepdim=True) > 1
    return V.masked_fill(_tie_warning(tied & (left | right) | (labels == ZERO) & left), 0)


def _turn(B: Tensor, s: Tensor, labels: Tensor) -> Tensor:
    """Ω. This map of B is its own adjoint."""
    fixed = (labels != labels.mT) | (labels == ZERO)
    if not B.is_complex():
        fixed = fixed | torch.eye(B.shape[-1], dtype=torch.bool, device=B.device)
    sums = (s.unsqueeze(-1) + s.unsqueeze(-2)).masked_fill(fixed, 1)
    return _series.divide((B - B.mH).masked_fill(fixed, 0), 2 * sums)


def _middle(A: Tensor, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
    return with_value(product(U.mH, product(A, V)), torch.diag_embed(s.detach()))


class SVD(Operator):
    schema = "svd(Tensor A, float rtol) -> (Tensor, Tensor, Tensor, Tensor)"
    batch_axes = (1, 1, 1, 1)

    @staticmethod
    def compute(A: Tensor, rtol: float) -> tuple[Tensor, ...]:
        results = SVD.fake(A, rtol)
        if A.numel() > 0:
            for result, X in zip(results, decompose(flat(A), rtol), strict=True):
                result.view(X.shape).copy_(X)
        return results

    @staticmethod
    def fake(A: Tensor, rtol: float) -> tuple[Tensor, ...]:
        *outer, _, N = A.shape
        labels = A.new_empty((1, *outer[1:], 1, N), dtype=torch.int64)
        return A.new_empty(A.shape), Values.fake(A, rtol), A.new_empty((*outer, N, N)), labels

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[3])
        save(ctx, inputs[0], *output)

    @staticmethod
    def tangent(ctx: Any, saved: Sequence[Tensor], dA: Tensor, _: None) -> Any:
        A, U, s, V, labels = saved
        moved = _nonzero_columns(dA).any(-1, keepdim=True)
        F = product(dA, _checked(V, labels, moved, moved))
        X, Y = resolve(A, _middle(A, U, s, V), U, V, F, product(dA.mH, U), labels)
        B = overlap(U, F, labels)
        turn, ds = _turn(B, s, labels), B.diagonal(0, -2, -1).real.contiguous()
        return X + product(U, turn), ds, Y - product(V, turn), None

    @staticmethod
    def pullback(ctx: Any, saved: Sequence[Tensor], *cotangents: Tensor | None) -> Any:
        A, U, s, V, labels = saved
        s_bar = or_zeros(cotangents[1], s).unsqueeze(-2)
        F_bar, left = _series.multiply(U, s_bar), _nonzero_columns(s_bar)
        if cotangents[0] is None and cotangents[2] is None:
            return product(F_bar, _checked(V, labels, left, left).mH), None
        U_bar, V_bar = or_zeros(cotangents[0], U), or_zeros(cotangents[2], V)
        X, Y = resolve(A, _middle(A, U, s, V).mH, U, V, U_bar, V_bar, labels)
        B_bar = _turn(product(U.mH, U_bar) - product(V.mH, V_bar), s, labels)
        V = _checked(V, labels, left | _nonzero_columns(U_bar), _nonzero_columns(V_bar))
        return product(F_bar + X + product(U, B_bar), V.mH) + product(U, Y.mH), None


class Values(Operator):
    """Skips the vectors of ordinary matrices, unless a derivative will need them."""

    schema = "svdvals(Tensor A, float rtol) -> Tensor"

    @staticmethod
    def compute(A: Tensor, rtol: float) -> Tensor:
        if len(A) > 1 or A.numel() == 0 or is_small(A):
            return SVD.compute(A, rtol)[1]
        W, scale, bad = normalize(flat(A))
        s = (torch.linalg.svdvals(W[0]) * scale).masked_fill_(bad.unsqueeze(-1), torch.nan)
        return s.view(*A.shape[:-2], -1)

    @staticmethod
    def fake(A: Tensor, rtol: float) -> Tensor:
        return A.new_empty((*A.shape[:-2], A.shape[-1]), dtype=A.dtype.to_real())

    @classmethod
    def differentiable(cls, *args: Any) -> Tensor:
        return svd(*args)[1]


svd, svdvals, _tie_warning = register(SVD), register(Values), register(TieWarning)
