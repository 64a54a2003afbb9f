"""The linear map inside every derivative of a singular vector.

Let A V = U L and Aᴴ U = V Lᴴ with L block diagonal, and let [X] be the part of X inside the blocks.
(X, Y) = resolve(F, G) solves

    X L − A Y = F − U [Uᴴ F],    Y Lᴴ − Aᴴ X = G − V [Vᴴ G],    [Uᴴ X] = [Vᴴ Y] = 0.

As for eigh, the equations are lifted block by block, so a near tie elsewhere does not touch an
isolated triple. The adjoint is the same map with Lᴴ for L. Along a curve of decompositions,

    (dX, dY) = resolve(dF + dA Y − X dL − dU [Uᴴ F], dG + dAᴴ X − Y dLᴴ − dV [Vᴴ G])
               − (U [dUᴴ X], V [dVᴴ Y]).

L is real and diagonal in value, but its derivative is not.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.codes import Status
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..._runtime.report import holds
from ..._series.arithmetic import identity_like
from ..matmul.kernels import mm
from ..matmul.rules import product
from .frame import ZERO, Frame


def overlap(X: Tensor, Y: Tensor, labels: Tensor) -> Tensor:
    """[Xᴴ Y]."""
    return product(X.mH, Y).where(labels == labels.mT, 0)


def _lift(
    A: Tensor, s: Tensor, U: Tensor, V: Tensor, F: Tensor, G: Tensor, labels: Tensor
) -> tuple[Tensor, Tensor]:
    frame = Frame(U[0], s[0, :, 0], V[0], labels[0, :, 0])
    X, Y = U.new_empty(U.shape), V.new_empty(V.shape)
    rest_F, rest_G = F, G
    if len(A) > 1:
        rest_F, rest_G = (R - product(W, overlap(W, R, labels)) for W, R in ((U, F), (V, G)))
    for d in range(len(A)):
        left, right = rest_F[d], rest_G[d]
        for k in range(1, d + 1):
            left.add_(mm(A[k], Y[d - k])).addcmul_(X[d - k], s[k], value=-1)
            right.add_(mm(A[k].mH, X[d - k])).addcmul_(Y[d - k], s[k], value=-1)
        x, y = (-frame.overlap(W[1 : d + 1], Z[:d].flip(0)) for W, Z in ((U, X), (V, Y)))
        X[d], Y[d], _ = frame.step(left, right, x, y)
    if frame.tall and len(A) > 1 and holds((zero := labels == ZERO).any(-1), Status.HARD):
        # These columns have no solution outside the range of U(t). Solve them inside it.
        inner = _lift(product(U.mH, A), s, identity_like(V), V, product(U.mH, F), G, labels)
        return torch.where(zero, product(U, inner[0]), X), torch.where(zero, inner[1], Y)
    return X, Y


class SingularResolve(Operator):
    schema = (
        "svd_resolve(Tensor A, Tensor L, Tensor U, Tensor V, Tensor F, Tensor G, Tensor labels)"
        " -> (Tensor, Tensor)"
    )
    deferrable = True
    batch_axes = (1, 1)

    @staticmethod
    def compute(A: Tensor, L: Tensor, U: Tensor, V: Tensor, *rest: Tensor) -> tuple[Tensor, Tensor]:
        if A.numel() == 0:
            return SingularResolve.fake(A, L)
        s = L.diagonal(0, -2, -1).real.unsqueeze(-2)
        X, Y = _lift(*map(flat, (A, s, U, V, *rest)))
        return X.view(U.shape), Y.view(V.shape)

    @staticmethod
    def fake(A: Tensor, L: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        return A.new_empty(A.shape), A.new_empty(L.shape)

    @staticmethod
    def setup_context(
        ctx: Context, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]
    ) -> None:
        save(ctx, *inputs, *output)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], *tangents: Tensor | None) -> Derivatives:
        A, L, U, V, F, G, labels, X, Y = saved
        dA, dL, dU, dV, dF, dG = map(or_zeros, tangents[:6], saved[:6])
        dL = dL.where(labels == labels.mT, 0)
        dF = dF + product(dA, Y) - product(X, dL) - product(dU, overlap(U, F, labels))
        dG = dG + product(dA.mH, X) - product(Y, dL.mH) - product(dV, overlap(V, G, labels))
        dX, dY = resolve(A, L, U, V, dF, dG, labels)
        return dX - product(U, overlap(dU, X, labels)), dY - product(V, overlap(dV, Y, labels))

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], *cotangents: Tensor | None) -> Derivatives:
        A, L, U, V, F, G, labels, X, Y = saved
        X_bar, Y_bar = map(or_zeros, cotangents, (X, Y))
        F_bar, G_bar = resolve(A, L.mH, U, V, X_bar, Y_bar, labels)
        A_bar = product(F_bar, Y.mH) + product(X, G_bar.mH)
        L_bar = -overlap(X, F_bar, labels) - overlap(G_bar, Y, labels)
        U_bar = -product(F_bar, overlap(F, U, labels)) - product(X, overlap(X_bar, U, labels))
        V_bar = -product(G_bar, overlap(G, V, labels)) - product(Y, overlap(Y_bar, V, labels))
        return A_bar, L_bar, U_bar, V_bar, F_bar, G_bar, None


resolve = register(SingularResolve)


def or_zeros(X: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like) if X is None else X
