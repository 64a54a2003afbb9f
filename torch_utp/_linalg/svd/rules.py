"""The SVD of a square or tall matrix as an operator.

With B = [Uᴴ dA V] and (X, Y) = resolve(dA V, dAᴴ U), as in resolvent.py,

    ds = Re diag B,    dU = X + U Ω,    dV = Y − V Ω,    Ωᵢⱼ = (B − Bᴴ)ᵢⱼ / 2 (σᵢ + σⱼ).

Ω turns U against V inside a block. Their common turn is free, and we take it to be zero, but for
the phase of each column, which keeps the leading entry of V real.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _series
from ..._runtime.backends.choice import compiled_for
from ..._runtime.batches import new_info
from ..._runtime.codes import Kernel, Status
from ..._runtime.deferral import is_final
from ..._runtime.dispatch import register
from ..._runtime.memory import new
from ..._runtime.operator import Context, Decision, Derivatives, Fused, Operator, save
from ..._runtime.passes import first_pass, second_pass
from ..._runtime.report import warn_of_ties
from ..._runtime.thresholds import gap_rtol, thresholds
from ..._series.arithmetic import flip, with_value
from ..eigh import ties
from ..eigh.signs import phase_change, without_phase
from ..matmul.rules import product
from . import kernels
from .frame import ZERO, ascending, rounding
from .resolvent import or_zeros, overlap, resolve


def _warn(marked: Tensor) -> None:
    warn_of_ties("svd", "or vanishing singular values", marked)


class Warn(Decision):
    """Warns if any column is marked. The result is zero, and is used so that compilers keep it."""

    schema = "svd_tie_warning(Tensor reached) -> Tensor"
    deferrable = True

    @staticmethod
    def compute(reached: Tensor) -> Tensor:
        _warn(reached[0, ..., 0, :].any(-1))
        return reached.new_zeros(reached.shape)


def _checked(
    saved: Sequence[Tensor], rtol: float, s_bar: Tensor | None, left: bool, right: bool
) -> Tensor:
    """V, after a warning for the ties that a derivative cannot be trusted at.

    ``left`` and ``right`` say whether it passes U and V. If it passes U, s_bar plays no part.
    """
    _, U, s, V, labels = (X[:1].detach() for X in saved)
    if s.shape[-1] == 0:
        return saved[3]
    w, labels = ascending(s), labels.squeeze(-2)
    links = ties.doubtful(w, rounding(U, s, V), rtol)
    tied = links[..., 1:].flip(-1) | (labels.diff(dim=-1) == 0)
    zero = labels[..., -1:] == ZERO
    if rtol < 0 and (U.shape[-2] > U.shape[-1] or U.is_complex()):
        zero = zero | links[..., :1]
    links = torch.cat([zero, tied.flip(-1)], -1)
    if not left:
        unlike = ties.unlike(w, ascending(or_zeros(s_bar, saved[2]).detach()))
        links = links & torch.cat([unlike[..., :1], unlike[..., 1:] | right], -1)
    return saved[3].masked_fill(_tie_warning(links.unsqueeze(-2)), 0)


def _turn(B: Tensor, s: Tensor, labels: Tensor) -> Tensor:
    """Ω. This map of B is its own adjoint."""
    fixed = (labels != labels.mT) | (labels == ZERO)
    if not B.is_complex():
        fixed = fixed | torch.eye(B.shape[-1], dtype=torch.bool, device=B.device)
    sums = (s.unsqueeze(-1) + s.unsqueeze(-2)).masked_fill(fixed, 1)
    return _series.divide((B - B.mH).masked_fill(fixed, 0), 2 * sums)


def _gaps(s: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """For one coefficient, the pairs in the ties that `ties.unresolved` lets pass, and 2 (σⱼ − σᵢ).

    Dividing by these gives their common turn.
    """
    row, limits = s.unsqueeze(-2), thresholds(s.dtype)
    gaps, inside = row - row.mT, (labels == labels.mT) & (labels != ZERO)
    span = gaps.detach().abs().where(inside, 0).amax(-1, keepdim=True)
    resolved = (span > limits.resolved_widths * gap_rtol(s.dtype, 2) * row.mT) & inside
    pairs = (resolved | resolved.mT) & (gaps != 0)
    return pairs, 2 * gaps.where(pairs, 1)


def _middle(A: Tensor, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
    return with_value(product(U.mH, product(A, V)), torch.diag_embed(s.detach()))


class SVD(Operator):
    schema = "svd(Tensor A, float rtol) -> (Tensor, Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 1, 1)
    compute = staticmethod(kernels.svd)
    fake = staticmethod(kernels.svd_results)

    @staticmethod
    def setup_context(
        ctx: Context, inputs: tuple[Tensor, float], output: tuple[Tensor, ...]
    ) -> None:
        ctx.rtol = inputs[1]
        ctx.mark_non_differentiable(output[3])
        save(ctx, inputs[0], *output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, _: None) -> Derivatives:
        A, U, s, V, labels = saved
        F = product(dA, _checked(saved, ctx.rtol, None, True, True))
        X, Y = resolve(A, _middle(A, U, s, V), U, V, F, product(dA.mH, U), labels)
        B = overlap(U, F, labels)
        turn, ds = _turn(B, s, labels), B.diagonal(0, -2, -1).real.contiguous()
        left, right = turn, -turn
        if len(s) == 1 and ctx.rtol < 0 and s.numel() > 0:
            pairs, gaps = _gaps(s, labels)
            common = (B + B.mH).where(pairs, 0) / gaps
            left, right = common + turn, common - turn
        dU, dV = X + product(U, left), Y + product(V, right)
        if V.is_complex():
            phase = 1j * phase_change(V, dV)
            dU, dV = dU - _series.multiply(U, phase), dV - _series.multiply(V, phase)
        return dU, ds, dV, None

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Derivatives:
        if all(grad is None for grad in grads):
            return None, None
        return _svd_backward(*ctx.saved_tensors, *grads[:3], ctx.rtol), None


class SVDBackward(Fused):
    """The pullback with the cotangents and the result in reverse order of coefficients."""

    schema = (
        "svd_backward(Tensor A, Tensor U, Tensor s, Tensor V, Tensor labels, Tensor? U_bar,"
        " Tensor? s_bar, Tensor? V_bar, float rtol) -> Tensor"
    )
    deferrable = True

    @staticmethod
    def compute(*arguments: Any) -> Tensor:
        A, U, s, V, _, *cotangents, rtol = arguments
        if (backend := compiled_for("svd", A)) is None:
            return _checked_backward(*arguments)
        A_bar, info = new(A, *A.shape), new_info(A)
        operands = A, U, s, V, *cotangents, A_bar
        options = {"info": info, "rtol": rtol, "flipped": (4, 5, 6, 7)}
        left = first_pass(backend, Kernel.SVD_PULLBACK, operands, **options)
        second_pass(left, _checked_backward, arguments, [A_bar])
        if is_final():
            _warn(info == Status.TIED)
        return A_bar

    @classmethod
    def as_series(cls, *args: Any) -> tuple[int, ...] | None:
        return (5, 6, 7) if ties.known_apart(args[2], args[8], ascending) else None

    @staticmethod
    def reference(A: Tensor, U: Tensor, s: Tensor, V: Tensor, labels: Tensor, *rest: Any) -> Tensor:
        (U_bar, s_bar, V_bar), rtol = (X if X is None else flip(X) for X in rest[:3]), rest[3]
        F_bar = _series.multiply(U, or_zeros(s_bar, s).unsqueeze(-2))
        if U_bar is None and V_bar is None:
            return flip(product(F_bar, V.mH))
        U_bar = or_zeros(U_bar, U)
        V_bar = without_phase(V, or_zeros(V_bar, V), (U, U_bar))
        X, Y = resolve(A, _middle(A, U, s, V).mH, U, V, U_bar, V_bar, labels)
        P, Q = product(U.mH, U_bar), product(V.mH, V_bar)
        B_bar = _turn(P - Q, s, labels)
        if len(s) == 1 and rtol < 0 and s.numel() > 0:
            (pairs, gaps), C = _gaps(s, labels), P + Q
            B_bar = B_bar + (C - C.mH).where(pairs & ~ties.only_noise(C.detach(), pairs), 0) / gaps
        return flip(product(F_bar + X + product(U, B_bar), V.mH) + product(U, Y.mH))


def _checked_backward(*arguments: Any) -> Tensor:
    *saved, U_bar, s_bar, V_bar, rtol = arguments
    _checked(
        saved, rtol, s_bar if s_bar is None else flip(s_bar), U_bar is not None, V_bar is not None
    )
    return SVDBackward.reference(*arguments).contiguous()


class Values(Operator):
    """Skips the vectors, unless a derivative will need them."""

    schema = "svdvals(Tensor A, float rtol) -> Tensor"
    deferrable = True
    compute = staticmethod(kernels.svdvals)
    fake = staticmethod(kernels.svdvals_result)

    @classmethod
    def differentiable(cls, *args: Any) -> Tensor:
        return svd(*args)[1]


svd, svdvals, _tie_warning = register(SVD), register(Values), register(Warn)
_svd_backward = register(SVDBackward)
