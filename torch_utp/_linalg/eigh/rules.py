"""The eigendecomposition and its pullback as operators."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime.codes import DEFAULT_RTOL
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Fused, Operator, save
from ..._series.arithmetic import divide, flip
from ..._series.symmetry import fold, hermitian
from ..matmul.rules import product
from . import eigenbasis, kernels, ties
from .signs import without_phase


def _fused_tangents(
    A: Tensor, w: Tensor, dA: Tensor, uplo: str | None, rtol: float
) -> tuple[Tensor, Tensor] | None:
    """dw and dV as coefficient 1 of A + t dA. A small matrix is soon decomposed again."""
    if A.shape[0] != 1 or A.shape[-1] > 8 or not ties.known_apart(w, rtol):
        return None
    values, vectors, _, _ = eigh(torch.cat([A, dA]), uplo, rtol, False)
    return values[1:], vectors[1:]


class Eigh(Operator):
    schema = "eigh(Tensor A, str? uplo, float rtol, bool check) -> (Tensor, Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 0, 0)
    compute = staticmethod(kernels.eigh)
    fake = staticmethod(kernels.eigh_results)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        A, ctx.uplo, ctx.rtol, ctx.check = inputs
        w, V, info, determined = output
        ctx.mark_non_differentiable(info, determined)
        save(ctx, A, w, V)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Derivatives:
        A, w, V = saved
        if (fused := _fused_tangents(A, w, dA, ctx.uplo, ctx.rtol)) is not None:
            return *fused, None, None
        A, dA = hermitian(A, ctx.uplo), hermitian(dA, ctx.uplo)
        solve = eigenbasis.solver(A, eigenbasis.spectrum(A, w, V), V, ctx.rtol, True, ctx.check)
        B, dV = eigenbasis.tangents(V, dA, solve)
        return B.diagonal(0, -2, -1).real.contiguous(), dV, None, None

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Derivatives:
        (A, w, V), (w_bar, V_bar, _, _) = ctx.saved_tensors, grads
        if w_bar is None and V_bar is None:
            return None, None, None, None
        w_bar = w.new_zeros(()).expand_as(w) if w_bar is None else w_bar
        options = ctx.uplo, ctx.rtol, ctx.check
        A_bar = _eigh_backward(A, w, V, w_bar, V_bar, *options)
        return (A_bar if ctx.uplo is None else fold(A_bar, ctx.uplo)), None, None, None


class Eigvalsh(Operator):
    """Skips the eigenvectors, unless a derivative will need them."""

    schema = "eigvalsh(Tensor A, str? uplo, float rtol, bool check) -> (Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 0)
    compute = staticmethod(kernels.eigvalsh)
    fake = staticmethod(kernels.eigvalsh_results)

    @classmethod
    def differentiable(cls, *args: Any) -> tuple[Tensor, Tensor]:
        w, _, info, _ = eigh(*args)
        return w, info


class EighBackward(Fused):
    """The pullback with the cotangents and the result in reverse order of coefficients.

    w and V must be the decomposition of A, and move with it. They are not computed again, because
    another backend could choose another basis inside a tie than the one that V_bar belongs to.
    """

    schema = (
        "eigh_backward(Tensor A, Tensor w, Tensor V, Tensor w_bar, Tensor? V_bar, str? uplo,"
        " float rtol, bool check) -> Tensor"
    )
    deferrable = True
    compute = staticmethod(kernels.eigh_backward)

    @classmethod
    def as_series(cls, *args: Any) -> tuple[int, ...] | None:
        return (3, 4) if ties.known_apart(args[1], args[6]) else None

    @classmethod
    def backward(cls, ctx: Context, *grads: Tensor | None) -> Any:
        # A Hessian is symmetric, so its transpose is one more derivative along the cotangent.
        saved, G = ctx.saved_tensors, grads[0]
        arguments = cls.arguments(ctx, saved)
        A, w, _, _, V_bar, uplo, rtol, _ = arguments
        if G is not None and ctx.needs_input_grad[0]:
            dA = hermitian(G)
            if (moves := _fused_tangents(A, w, dA, uplo, rtol)) is not None:
                A_bar = cls.along(arguments, (dA, *moves, *[None] * 5))
                assert A_bar is not None
                bars = moves[0], None if V_bar is None else moves[1]
                return A_bar if uplo is None else fold(A_bar, uplo), None, None, *bars, *[None] * 3
        return cls.by_reference(ctx, saved, G)

    @staticmethod
    def reference(
        A: Tensor, w: Tensor, V: Tensor, w_bar: Tensor, V_bar: Tensor | None, *options: Any
    ) -> Tensor:
        uplo, rtol, _ = options
        L_bar = torch.diag_embed(flip(w_bar)).to(V.dtype)
        if V_bar is None:
            return flip(hermitian(product(V, L_bar, V.mH)))
        A = hermitian(A, uplo)
        solve = eigenbasis.solver(A, eigenbasis.spectrum(A, w, V), V, rtol, True, False)
        return flip(eigenbasis.cotangent(V, L_bar, flip(V_bar), solve))


class EighPullback(Fused):
    """The paper's formula V (diag(w_bar) + H ∘ Vᴴ V_bar) Vᴴ, for callers who hold only w and V."""

    # rtol is unused, and stays for the programs that were exported with it.
    schema = "eigh_pullback(Tensor w, Tensor V, Tensor w_bar, Tensor? V_bar, float rtol) -> Tensor"

    @staticmethod
    def compute(w: Tensor, V: Tensor, w_bar: Tensor, V_bar: Tensor | None, rtol: float) -> Tensor:
        if w.numel() > 0:
            order = w[:1].argsort(dim=-1)
            values = w.take_along_dim(order, -1)
            columns = V[:1].take_along_dim(order.unsqueeze(-2), -1)
            weights = w_bar.take_along_dim(order, -1) if V_bar is None else None
            kernels.report_ties("eigh_pullback", values, columns, weights, DEFAULT_RTOL)
        return EighPullback.reference(w, V, w_bar, V_bar, rtol).contiguous()

    @staticmethod
    def fake(w: Tensor, V: Tensor, *_: object) -> Tensor:
        return V.new_empty(V.shape)

    @staticmethod
    def reference(w: Tensor, V: Tensor, w_bar: Tensor, V_bar: Tensor | None, rtol: float) -> Tensor:
        if V_bar is None:
            return hermitian(product(V, torch.diag_embed(w_bar).to(V.dtype), V.mH))
        tied = ties.mask_of_any(w[:1], V[:1])
        C = product(V.mH, without_phase(V, V_bar)).masked_fill(tied, 0)
        G = divide(C, (w.unsqueeze(-2) - w.unsqueeze(-1)).masked_fill(tied, 1))
        return hermitian(product(V, G + torch.diag_embed(w_bar), V.mH))


eigh = register(Eigh)
eigvalsh = register(Eigvalsh)
eigh_pullback = register(EighPullback)
_eigh_backward = register(EighBackward)
