"""The Householder vectors that are hidden in N orthonormal columns.

If Q S is the start of a product of reflectors I − Y T Yᴴ, for a diagonal S of signs, then
E − Q S = Y (T Y1ᴴ), where E starts the identity and Y1 is the top of Y. The first factor is unit
lower trapezoidal and the second upper triangular, so Gaussian elimination without pivoting finds

    E S − Q = Y U,    diag(U) = τ S.

Each sign is chosen when its pivot comes up, so that τ is not small. With W = −dQ U⁻¹, the matrix
Y1⁻¹ W1 = Y1⁻¹ dY1 + dU U⁻¹ is a strictly lower plus an upper triangular one. Hence

    Z = triu(Y1⁻¹ W1),    dU = Z U,    dY = W − Y Z.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Operator, save
from ..matmul.rules import product
from .triangular import upper_inverse

# LAPACK's τ is at least 1, or 0 for a skipped reflector. A sign turns only below 1 − _SLACK, so
# LAPACK's own signs are kept, and sparse matrices, which often have τ = 1, are not on a branch cut.
_SLACK = 2.0**-10


def _eliminate(Q0: Tensor) -> Tensor:
    """Y and U of coefficient 0, packed in one matrix.

    The pivot row is replaced by its equal τ̄ yᴴ G, which makes each step a true reflection. Plain
    elimination can amplify the rounding errors of Q exponentially in N.
    """
    G = Q0.neg()
    for k in range(G.shape[-1]):
        pivot, y, rest = G[..., k : k + 1, k : k + 1], G[..., k:, k : k + 1], G[..., k:, k + 1 :]
        norm = torch.linalg.vector_norm(y, dim=-2, keepdim=True)
        signed = torch.where(pivot.real < -_SLACK, -norm, norm)
        diagonal = pivot + signed
        y.div_(diagonal)
        pivot.fill_(1)
        row = (diagonal / signed).conj() * (y.mH @ rest)
        rest.addcmul_(y, row, value=-1)
        rest[..., :1, :] = row
        pivot.copy_(diagonal)
    return G


def top_inverse(Y: Tensor) -> Tensor:
    """The inverse of Y1."""
    return upper_inverse(Y[..., : Y.shape[-1], :].mH, 0, False).mH


class Reflectors(Operator):
    schema = "reflectors(Tensor Q) -> (Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1)

    @staticmethod
    def fake(Q: Tensor) -> tuple[Tensor, Tensor]:
        return Q.new_empty(Q.shape), Q.new_empty((*Q.shape[:-2], Q.shape[-1], Q.shape[-1]))

    @staticmethod
    def compute(Q: Tensor) -> tuple[Tensor, Tensor]:
        (Y, U), N = Reflectors.fake(Q), Q.shape[-1]
        packed = _eliminate(Q[0])
        U[0], Y[0] = packed[..., :N, :].triu(), packed.tril(-1)
        Y1 = Y[0, ..., :N, :]
        Y1.diagonal(0, -2, -1).fill_(1)
        for d in range(1, len(Q)):
            F = -Q[d] - (Y[1:d] @ U[1:d].flip(0)).sum(0)
            W = solve_triangular(U[0], F, upper=True, left=False)
            Z = solve_triangular(Y1, W[..., :N, :], upper=False).triu()
            U[d], Y[d] = Z @ U[0], (W - Y[0] @ Z).tril(-1)
        return Y, U

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        save(ctx, *output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dQ: Tensor) -> tuple[Tensor, Tensor]:
        Y, U = saved
        W = -product(dQ, upper_inverse(U, 0, False))
        Z = product(top_inverse(Y), W[..., : Y.shape[-1], :]).triu()
        return W - product(Y, Z), product(Z, U)

    @staticmethod
    def pullback(
        ctx: Context, saved: Sequence[Tensor], Y_bar: Tensor | None, U_bar: Tensor | None
    ) -> tuple[Tensor]:
        Y, U = saved
        M, N = Y.shape[-2:]
        Y_bar = torch.zeros_like(Y) if Y_bar is None else Y_bar
        Z_bar = -product(Y.mH, Y_bar)
        if U_bar is not None:
            Z_bar = Z_bar + product(U_bar, U.mH)
        top = product(top_inverse(Y).mH, Z_bar.triu())
        W_bar = Y_bar + torch.nn.functional.pad(top, (0, 0, 0, M - N))
        return (-product(W_bar, upper_inverse(U, 0, False).mH),)


reflectors = register(Reflectors)
