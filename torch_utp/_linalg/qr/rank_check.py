"""Tolerances for the rank, and the check that it stays the same along the series.

Let the columns of Q(t) continue the numerical range of A[0]. The rank is constant if the remainder
A − Q Qᴴ A vanishes in every coefficient. To first order an error E(t) in A leaves the remainder
(I − Q Qᴴ) E Z, where Z(t) spans the null space. So the bound is a product of three series of norms.
"""

import numbers

import torch
from torch import Tensor

from ... import _series
from ..._runtime.deferral import is_deferred
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._runtime.report import failure, holds, suspects, where
from ..._runtime.thresholds import rank_rtol
from ..._series.extremes import largest
from ..matmul.rules import product


def tolerance(function: str, name: str, value: float | Tensor, A: Tensor) -> Tensor:
    """A number, or one for each batch item, in shape ``(1, *batch, 1, 1)``."""
    batch, dtype = A.shape[1:-2], A.real.dtype
    if not isinstance(value, Tensor):
        if not isinstance(value, numbers.Real) or not value >= 0:
            raise ValueError(
                f"{function}: {name} must be a number that is not negative, got {value!r}. "
                "Leave it out for the default."
            )
        return torch.full((1, *batch, 1, 1), value, dtype=dtype, device=A.device)
    sizes = zip(reversed(value.shape), reversed(batch), strict=False)
    if value.is_complex() or value.dim() > len(batch) or any(a != 1 and a != b for a, b in sizes):
        raise ValueError(
            f"{function}: {name} must be real and broadcast to the batch shape {tuple(batch)}, got "
            f"{value.dtype} in shape {tuple(value.shape)}. Pass one number, or one for each matrix."
        )
    return value.detach().to(A.device, dtype).clamp(min=0).expand(batch)[None, ..., None, None]


def _norms(X: Tensor) -> Tensor:
    """Frobenius norms whose squares stay in range."""
    size = largest(X).clamp(min=torch.finfo(X.dtype).tiny)
    return size * torch.linalg.matrix_norm(X / size[..., None, None])


class ConstantRank(Decision):
    """Raises if the rank changes. The result is ``kept``, and is used so that compilers keep it."""

    schema = (
        "constant_rank(Tensor A, Tensor Q, Tensor Z, Tensor kept, Tensor atol, Tensor rtol,"
        " str function) -> Tensor"
    )
    deferrable = True

    @staticmethod
    def compute(
        A: Tensor, Q: Tensor, Z: Tensor, kept: Tensor, atol: Tensor, rtol: Tensor, function: str
    ) -> Tensor:
        # A null space is asked of matrices that the quick test would only send to a second run.
        if not ((function == "null_space" and is_deferred()) or suspects(~kept)):
            return kept.clone(memory_format=torch.contiguous_format)
        Q = Q * kept
        remainder = A - product(Q, product(Q.mH, A))
        remainder -= product(Q, product(Q.mH, remainder))  # Q is orthogonal only up to rounding
        sizes, left, right = _norms(A).cummax(0).values, _norms(Q), _norms(Z)
        left[0] = right[0] = 1
        errors = 4 * rank_rtol(A.dtype, max(A.shape[-2:])) * sizes
        errors[0] += _norms(remainder[0])
        bound = _series.multiply(_series.multiply(left, errors), right)
        bound += torch.maximum(atol[..., 0, 0], rtol[..., 0, 0] * largest(A).cummax(0).values)
        changes = (largest(remainder) > bound) & ~kept[..., 0, :].all(-1)
        if holds(failed := changes.any(0)):
            first = tuple(failed.nonzero()[0].tolist())
            rank, order = int(kept[0][first].sum()), int(changes.movedim(0, -1)[first].nonzero()[0])
            raise failure(
                f"torch_utp.{function}: the rank changes along the series in {where(failed)}: it "
                f"is {rank} at t = 0, and coefficient {order} raises it. The result has no Taylor "
                "series there. Expand at another point. If that is noise, use float64, or raise "
                "the tolerance of a function that takes one.",
                failed,
            )
        return kept.clone(memory_format=torch.contiguous_format)

    @staticmethod
    def fake(A: Tensor, Q: Tensor, Z: Tensor, kept: Tensor, *_: object) -> Tensor:
        return kept.new_empty(kept.shape)


_constant_rank = register(ConstantRank)


def checked(
    function: str, A: Tensor, Q: Tensor, Z: Tensor, kept: Tensor, atol: Tensor, rtol: Tensor
) -> Tensor:
    """``kept``, which marks the columns of Q that span the range, if the rank is constant.

    The coefficients of Z are as large as those of a basis of the null space.
    """
    if A.shape[0] == 1:
        return kept
    return _constant_rank(A.detach(), Q.detach(), Z.detach(), kept, atol, rtol, function)
