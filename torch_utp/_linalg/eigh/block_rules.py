"""The relaxed eigenproblem as an operator."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _series
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..._series.symmetry import hermitian
from . import eigenbasis, kernels
from .resolvent import inside_blocks


class BlockEigh(Operator):
    schema = "block_eigh(Tensor A, int level, float rtol) -> (Tensor, Tensor, Tensor)"
    batch_axes = (1, 1, 0)
    compute = staticmethod(kernels.block_eigh)
    fake = staticmethod(kernels.block_eigh_results)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        L, V, labels = output
        ctx.rtol = inputs[2]
        ctx.mark_non_differentiable(labels)
        save(ctx, inputs[0], L, V)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Derivatives:
        A, L, V = saved
        solve = eigenbasis.solver(hermitian(A), L, V, ctx.rtol, False, True)
        B, dV = eigenbasis.tangents(V, hermitian(dA), solve)
        return inside_blocks(B, L, ctx.rtol), dV, None

    @staticmethod
    def pullback(
        ctx: Context, saved: Sequence[Tensor], L_bar: Tensor | None, V_bar: Tensor | None, _: None
    ) -> Derivatives:
        A, L, V = saved
        L_bar = torch.zeros_like(L) if L_bar is None else inside_blocks(L_bar, L, ctx.rtol)
        solve = eigenbasis.solver(hermitian(A), L, V, ctx.rtol, False, True)
        return eigenbasis.cotangent(V, L_bar, V_bar, solve), None, None


_block_eigh = register(BlockEigh)


def block_eigh(A: Tensor, level: int, rtol: float) -> tuple[Tensor, Tensor, Tensor]:
    if level > 0:
        return _block_eigh(A, level, rtol)
    identity = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device).expand(A.shape[1:])
    labels = A.new_zeros(A.shape[1:-1], dtype=torch.int64)
    return hermitian(A), _series.constant(identity, A.shape[0]), labels
