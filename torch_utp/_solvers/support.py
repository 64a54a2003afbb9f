"""What the solvers share: decisions read from values, errors, and a few series."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _backends, _series
from .._autograd.operator import Operator
from .._backends.report import where
from .._thresholds import leading_entries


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


def flat(X: Tensor) -> Tensor:
    """A matrix polynomial with exactly one batch axis; a view if X is contiguous."""
    return X.reshape(X.shape[0], math.prod(X.shape[1:-2]), *X.shape[-2:])


def bmm(X: Tensor, Y: Tensor) -> Tensor:
    """A product inside an operator. On small matrices the kernels far outrun `torch.bmm`."""
    return _backends.matmul(X[None], Y[None], _backends.Flipped.NONE)[0]


def identity_like(A: Tensor) -> Tensor:
    """The constant series I, with as many rows as A has columns."""
    N = A.shape[-1]
    return _series.identity(A, N).expand(*A.shape[:-2], N, N)


def with_value(X: Tensor, value: Tensor) -> Tensor:
    """A tensor that equals ``value`` and has the derivatives of X."""
    return X - X.detach() + value


def phases(V: Tensor) -> Tensor:
    """The unit factors that give the columns of V the signs of `eigh`."""
    leading = leading_entries(V[0])
    if not V.is_complex():
        sign = (V[:1].detach() * leading).sum(-2, keepdim=True).sign()
        return _series.constant(sign[0], V.shape[0])
    entry = (V * leading).sum(-2, keepdim=True)
    entry = entry / entry[0].detach().abs()
    return _series.divide(entry.conj(), _series.sqrt(_series.multiply(entry, entry.conj())))
