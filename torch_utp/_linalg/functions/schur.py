"""The Schur decomposition of coefficient 0, as a hint for the functions of a general matrix.

Torch has none, so for what the kernel leaves it is built from `eig`. Orthonormalizing the
eigenvectors makes the matrix triangular as far as they are independent. From the first column in
which that fails, the trailing block is treated again. One eigenvector always exists, so a Jordan
block only takes more passes.

The work is in complex128, on a matrix that a diagonal similarity has balanced.
"""

import math

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.batches import flat
from ..._runtime.codes import Kernel
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._runtime.passes import first_pass, second_pass
from ..._runtime.report import refuse
from ..._series.extremes import largest, power_of_two, spoil
from .exponential import norm_bound
from .kernels import given

_EPS = torch.finfo(torch.float64).eps
# How many eigenvalues near the negative axis are examined, and the most sweeps of balancing.
_SUSPECTS, _SWEEPS = 8, 64


def _balance(A: Tensor) -> Tensor:
    """Powers of two d for which each row of d⁻¹ A d is about as large as its column."""
    sizes, d = A.abs(), A.real.new_ones(A.shape[:-1])
    for _ in range(_SWEEPS):
        # All rows move at once, so each goes half of the way.
        step = (sizes.sum(-1) / sizes.sum(-2)).log2().nan_to_num(0, 0, 0).div(4).trunc().exp2()
        if (step == 1).all():
            break
        sizes, d = sizes * (step.unsqueeze(-2) / step.unsqueeze(-1)), d * step
    return d


def _triangularize(A: Tensor) -> tuple[Tensor, Tensor]:
    """T and Q with A = Q T Qᴴ."""
    # Near a multiple of the identity, only the rest is worth rounding.
    eye = torch.eye(A.shape[-1], device=A.device)
    shift = A[:, :1, :1] * eye
    shift *= (2 * norm_bound(A - shift) < A[:, 0, 0].abs())[:, None, None]
    A = A - shift
    # LAPACK finds the small eigenvalues of a graded matrix only if its large entries come first.
    P = eye[A.diagonal(0, -2, -1).abs().argsort(descending=True, stable=True)].to(A.dtype)
    Q = torch.linalg.qr(torch.linalg.eig(P @ A @ P.mT).eigenvectors).Q
    Q = P.mT.to(Q.dtype) @ Q
    T = Q.mH @ A.to(Q.dtype) @ Q
    allowed = 4 * _EPS * torch.linalg.matrix_norm(A)
    for j in range(A.shape[-1] - 1):
        (items,) = (largest(T[:, j + 1 :, j], -1) > allowed).nonzero(as_tuple=True)
        if len(items) > 0:
            Z = torch.linalg.qr(torch.linalg.eig(T[items, j:, j:]).eigenvectors).Q
            T[items, j:, j:] = Z.mH @ T[items, j:, j:]
            for X in (T, Q):
                X[items, :, j:] = X[items, :, j:] @ Z
    return T.triu_().add_(shift), Q


def _may_have(A: Tensor, z: Tensor, noise: float) -> Tensor:
    """Whether relative errors of this size in the entries of A could make z an eigenvalue."""
    inverse, info = torch.linalg.inv_ex(A - torch.diag_embed(z.unsqueeze(-1).expand(A.shape[:-1])))
    return (info != 0) | ~(noise * torch.linalg.matrix_norm(inverse.mT * A) < 1)


def _on_the_axis(A: Tensor, w: Tensor, noise: float) -> Tensor:
    """The items with a negative eigenvalue. Rounding scatters those of a Jordan block widely."""
    slack = noise * w.abs() + 16 * _EPS * torch.linalg.matrix_norm(A).unsqueeze(-1)
    failed = ((w.real < 0) & (w.imag.abs() <= slack)).any(-1)
    angles, order = w.angle().abs().topk(min(_SUSPECTS, w.shape[-1]))
    for angle, z in zip(angles.mT, w.real.gather(-1, order).mT, strict=True):
        (items,) = ((angle > 0.75 * math.pi) & ~failed).nonzero(as_tuple=True)
        if len(items) == 0:
            break
        failed[items] = _may_have(A[items], z[items], noise)
    return failed


def _blocked(A: Tensor, function: str) -> tuple[Tensor, ...]:
    results = Schur.fake(A)
    if A.numel() == 0:
        return results
    B, N = flat(A[:1])[0].to(torch.promote_types(A.dtype, torch.float64)), A.shape[-1]
    bad = ~largest(B).isfinite()
    B = torch.where(bad[:, None, None], torch.eye(N, device=A.device), B)
    d = _balance(B).unsqueeze(-1)
    B = B * (d.mT / d)
    scale = power_of_two(largest(B))[:, None, None]
    B = B / scale
    T, Q = _triangularize(B)
    w, noise = T.diagonal(0, -2, -1), math.sqrt(N) * torch.finfo(A.dtype).eps
    refuse(
        function,
        singular := (w == 0).any(-1) | _may_have(B, w.real.new_zeros(len(w)), noise),
        A,
        "A[0] is singular to working precision in {where}, so the principal function does not "
        "exist. Add a multiple of the identity, or use float64 if it is only ill-conditioned.",
    )
    refuse(
        function,
        negative := _on_the_axis(B, w, 4 * noise),
        A,
        "A[0] has an eigenvalue on the negative real axis, to working precision, in {where}, "
        "so the principal function does not exist. Add a multiple of the identity, or choose "
        "a branch by multiplying A with a complex phase.",
    )
    # A deferred call goes on with the items that were refused.
    for result, X in zip(results, (T * scale, d * Q, Q.mH / d.mT), strict=True):
        spoil(bad | singular | negative, flat(result).copy_(X))
    return results


class Schur(Decision):
    """T, V and W = V⁻¹, each with one coefficient, if A[0] = V T W has a principal logarithm."""

    schema = "schur(Tensor A, str function) -> (Tensor, Tensor, Tensor)"
    deferrable = True
    batch_axes = (1, 1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, ...]:
        return tuple(A.new_empty((1, *A.shape[1:]), dtype=torch.complex128) for _ in range(3))

    @staticmethod
    def compute(A: Tensor, function: str) -> tuple[Tensor, ...]:
        if (backend := compiled_for("general", A := A[:1])) is None:
            return _blocked(A, function)
        results = Schur.fake(A)
        info = first_pass(backend, Kernel.SCHUR, (A.to(torch.complex128), *results), given(A))
        second_pass(info, _blocked, (A, function), results)
        return results


schur = register(Schur)
