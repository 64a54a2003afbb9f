"""Square linear systems, the inverse and the determinant."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._runtime import checks
from ..._runtime.codes import Form
from ...return_types import Slogdet
from . import rules
from .det_rules import _det, _slogdet
from .factors import lu_factor


def det(A: Tensor) -> Tensor:
    """The coefficients of ``det A(t)``, of shape ``(D, *batch)``. ``A[0]`` may have any rank."""
    return _det(checks.square("det", "A", A))


def slogdet(A: Tensor) -> Slogdet:
    """The coefficients of the sign of ``det A(t)`` and the logarithm of its magnitude.

    Raises:
        torch.linalg.LinAlgError: a derivative is asked for, and some ``A[0]`` is singular to
            working precision. Its value alone is ``(0, -inf)``, or close to that, as in torch.
    """
    return Slogdet(*_slogdet(checks.square("slogdet", "A", A)))


def solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    """The coefficients of X(t) in ``A(t) X(t) = B(t)``, or ``X(t) A(t) = B(t)`` if not ``left``.

    B holds vectors if its shape is ``(D, N)`` or ``A.shape[:-1]``, and matrices otherwise.

    Raises:
        torch.linalg.LinAlgError: some ``A[0]`` is singular to working precision.
    """
    A = checks.square("solve", "A", A)
    B, vectors = right_hand_side("solve", A, B, left)
    if vectors and not left:
        raise ValueError(
            f"solve: with left=False, B of shape {tuple(B.shape[:-1])} cannot hold vectors. "
            "Pass them as rows, B[..., None, :]."
        )
    X = by_columns(_solve, A, B) if left else by_columns(_solve, A.mH, B.mH).mH.resolve_conj()
    return X.squeeze(-1) if vectors else X


def _solve(A: Tensor, B: Tensor) -> Tensor:
    # A small matrix is factored again sooner than its factors are stored and read.
    if A.shape[-1] <= (128 if A.shape[:-2] == B.shape[:-2] else 8):
        A, B = checks.broadcast_batch("solve", A=A, B=B)
        return rules.system(A, B, Form.JUDGED)
    LU, pivots = lu_factor(A[:1].detach(), "solve")
    A, B, LU, pivots = checks.broadcast_batch("solve", A=A, B=B, LU=LU, pivots=pivots)
    return rules.solve(A, B, LU, pivots, False)


def solve_triangular(
    A: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    """`solve` that reads one triangle of A, and with ``unitriangular`` not its diagonal.

    Raises:
        torch.linalg.LinAlgError: the diagonal of some ``A[0]`` holds a zero.
    """
    function = "solve_triangular"
    A = checks.square(function, "A", A)
    B, _ = right_hand_side(function, A, checks.series(function, "B", B), left, vectors=False)
    form = Form.UPPER if bool(upper) == bool(left) else Form.LOWER
    form |= Form.UNIT_DIAGONAL if unitriangular else 0

    def apply(A: Tensor, B: Tensor) -> Tensor:
        A, B = checks.broadcast_batch(function, A=A, B=B)
        return rules.system(A, B, form)

    return by_columns(apply, A, B) if left else by_columns(apply, A.mT, B.mT).mT


def inv(A: Tensor) -> Tensor:
    """The coefficients of the inverse, ``A(t)⁻¹``.

    Raises:
        torch.linalg.LinAlgError: some ``A[0]`` is singular to working precision.
    """
    return rules.inverse(checks.square("inv", "A", A), "inv")


def right_hand_side(
    function: str, A: Tensor, B: Tensor, left: bool = True, vectors: bool = True
) -> tuple[Tensor, bool]:
    """B as matrices that fit A, and whether it held vectors."""
    B = checks.series(function, "B", B, axes=1)
    checks.alike(function, A=A, B=B)
    checks.same_order(function, A=A, B=B)
    shape = tuple(B.shape)
    vectors = vectors and (B.dim() == 2 or (B.dim() == A.dim() - 1 and B.shape == A.shape[:-1]))
    if vectors:
        B = B.unsqueeze(-1)
    axis, name = (-2, "rows") if left or vectors else (-1, "columns")
    if B.shape[axis] != A.shape[axis]:
        raise ValueError(
            f"{function}: A of shape {tuple(A.shape)} has {A.shape[axis]} {name}, but B of shape "
            f"{shape} has {B.shape[axis]}. Pass a batch of vectors as columns, B[..., None]."
        )
    checks.broadcast_batch(function, A=A, B=B)
    return B, vectors


def by_columns(apply: Callable[[Tensor, Tensor], Tensor], A: Tensor, B: Tensor) -> Tensor:
    """``apply(A, B)``. If one A serves a whole batch, its columns go side by side in one B."""
    if A.dim() > 3 or B.dim() == 3:
        return apply(A, B)
    D, *batch, M, K = B.shape
    X = apply(A, B.movedim(-2, 1).reshape(D, M, math.prod(batch) * K))
    return torch.movedim(X.reshape(D, X.shape[-2], *batch, K), 1, -2).contiguous()
