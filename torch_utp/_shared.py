"""What the solvers and the matrix functions share: decisions, checks and steps inside operators."""

import math
from typing import Any

import torch
from torch import Tensor

from . import _backends
from ._autograd.operator import Operator, register
from ._backends.blocked.guards import largest
from ._backends.memory import new
from ._backends.report import warn, where
from ._symmetry import hermitian
from ._thresholds import is_unsymmetric


class Decision(Operator):
    """An operator of detached arguments. Its results are constants to every derivative."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.mark_non_differentiable(*([output] if isinstance(output, Tensor) else output))


def refuse(function: str, failed: Tensor, like: Tensor, message: str) -> None:
    """Raise if ``failed`` marks an item of the matrix polynomial ``like``."""
    if failed.any():
        text = message.format(where=where(failed.reshape(like.shape[1:-2])))
        raise torch.linalg.LinAlgError(f"torch_utp.{function}: {text}")


def flat(X: Tensor, like: Tensor | None = None) -> Tensor:
    """X with exactly one batch axis. The batch is that of the matrix polynomial ``like``, or X."""
    return _backends.flat(X, 2 if like is None else X.dim() - like.dim() + 2)


def mm(A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
    """`torch.bmm` on the fastest backend. ``out`` is contiguous, and apart from A and B."""
    if out is None:
        out = new(A, *A.shape[:-1], B.shape[-1])
    _backends.multiply_into(out[None], A[None], B[None], _backends.Flipped.NONE)
    return out


def ldexp(X: Tensor, exponent: Tensor) -> Tensor:
    """X 2^exponent, where the power alone may be out of range."""
    limit = -math.log2(torch.finfo(X.dtype).tiny)
    for _ in range(3):
        step = exponent.clamp(-limit, limit)
        X, exponent = X * step.exp2(), exponent - step
        if not exponent.any():
            break
    return X


def guess_svd(A0: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and V with A0 V = Q R, from two fast kernels. V holds the eigenvectors of A0ᴴ A0.

    That squares the condition number, so this is an SVD only where R comes out diagonal.
    """
    # Negating the Gram matrix puts the longest column of A0 V first.
    V = _backends.eigh(mm(A0.mH, A0).neg_().unsqueeze(0), None, 0.0, False)[1][0]
    Q, R, _ = _backends.qr(mm(A0, V).unsqueeze(0), _backends.Signs.POSITIVE, False)
    return Q[0], R[0], V


def warn_unsymmetric(function: str, name: str, marked: Tensor) -> None:
    if marked.any():
        warn(
            f"torch_utp.{function}: {name} is far from symmetric in {where(marked)}, for its "
            "precision, and only its symmetric part is used. Fill both triangles, or pass "
            f"({name} + {name}.mH) / 2."
        )


def checked_hermitian(A: Tensor, function: str, name: str) -> Tensor:
    """The Hermitian part of A, after the symmetry test of `eigh` on every coefficient."""
    S = hermitian(A)
    if A.numel() > 0:
        warn_unsymmetric(function, name, is_unsymmetric(largest(S), largest(A - S)))
    return S


class SymmetricPart(Operator):
    """`checked_hermitian` under every transform."""

    schema = "symmetric_part(Tensor A, str function) -> Tensor"

    @staticmethod
    def compute(A: Tensor, function: str) -> Tensor:
        return checked_hermitian(A, function, "A").contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def tangent(ctx: Any, saved: Any, dA: Tensor, _: None) -> Tensor:
        return hermitian(dA)

    @staticmethod
    def pullback(ctx: Any, saved: Any, S_bar: Tensor) -> tuple[Tensor, None]:
        return hermitian(S_bar), None


symmetric_part = register(SymmetricPart)
