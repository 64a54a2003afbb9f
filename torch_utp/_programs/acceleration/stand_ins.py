"""torch's operators in terms of ours, with torch's arguments, results and strides.

Each serves only the plain case, and declines the others: a wrong argument, and any batch with an
item that fails or is not finite. torch then computes the whole call.
"""

import cmath
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any

import torch
from torch import Tensor

from ... import linalg
from ..._linalg.cholesky.rules import Cholesky
from ..._linalg.qr.api import qr_pullback
from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel, Read
from ..._runtime.dispatch import register
from ..._runtime.memory import new
from ..._runtime.passes import first_pass
from ..tracking import is_tracked
from .gains import pays


class Declined(Exception):
    pass


def _require(condition: bool) -> None:
    if not condition:
        raise Declined


def _square(function: str, A: Tensor) -> None:
    _require(A.shape[-1] == A.shape[-2] and pays(function, A))


def _finite(X: Tensor) -> Tensor:
    _require(cmath.isfinite(X.detach().sum().item()))
    return X


def _not_checkpointed() -> None:
    """A checkpoint runs its code again in the backward pass, which may lie outside the block.

    Both runs must give the same signs, and save the same tensors.
    """
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        _require(frame.f_globals.get("__name__") != "torch.utils.checkpoint")
        frame = frame.f_back


def _by_columns(X: Tensor) -> Tensor:
    """LAPACK's layout, on which compiled graphs rely."""
    return X.mT.contiguous().mT


def _no_failures(A: Tensor) -> Tensor:
    return A.new_zeros(A.shape[:-2], dtype=torch.int32)


def _qr(A: Tensor, mode: str = "reduced", probe: bool = False) -> tuple[Tensor, Tensor]:
    M, N = A.shape[-2:]
    _require(pays("qr", A) and M >= N)
    _require(mode in ("reduced", "r") or (mode == "complete" and M == N))
    Q, R = linalg.qr(A)
    if probe:  # raises now where our derivative would, and torch's does not
        Q0, R0 = Q.detach()[None], R.detach()[None]
        qr_pullback(Q0, R0, Q0, R0)
    return (A.new_empty(0) if mode == "r" else _by_columns(Q)), _by_columns(_finite(R))


def _eigh(A: Tensor, UPLO: str = "L", compute_v: bool = True) -> tuple[Tensor, Tensor]:
    _square("eigh" if compute_v else "eigvalsh", A)
    _require(UPLO in ("L", "U", "l", "u"))
    _not_checkpointed()
    if not compute_v:
        return _finite(linalg.eigvalsh(A, UPLO, rtol=0)), A.new_empty(0)
    w, V = linalg.eigh(A, UPLO, rtol=0)
    return _finite(w), _by_columns(V)


def _svd(
    A: Tensor, full_matrices: bool = False, compute_uv: bool = True, *, driver: str | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    _require(pays("svd" if compute_uv else "svdvals", A) and driver is None)
    _not_checkpointed()
    if not compute_uv:
        return A.new_empty(0), _finite(linalg.svdvals(A)), A.new_empty(0)
    _require(not full_matrices or A.shape[-1] == A.shape[-2])
    U, S, Vh = linalg.svd(A, False)
    return _by_columns(U), _finite(S), _by_columns(Vh)


class TriangleCholesky(Cholesky):
    """Reads one triangle, and has a symmetric gradient. It takes the arguments of its parent."""

    schema = "triangle_cholesky(Tensor A, str function, str uplo) -> Tensor"

    @staticmethod
    def compute(A: Tensor, function: str, uplo: str) -> Tensor:
        L, read = new(A, *A.shape), Read.UPPER if uplo == "U" else Read.LOWER
        backend = compiled_for(function, A)
        if backend is None or first_pass(backend, Kernel.CHOLESKY, (A, L), read) is not None:
            raise Declined
        return L


_triangle_cholesky = register(TriangleCholesky)


def _cholesky_ex(A: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    _square("cholesky", A)
    return _cholesky(A, upper)


def _cholesky(A: Tensor, upper: bool) -> tuple[Tensor, Tensor]:
    L = _finite(_triangle_cholesky(A.unsqueeze(0), "cholesky", "U" if upper else "L").squeeze(0))
    return _by_columns(L.mH.resolve_conj() if upper else L), _no_failures(A)


def _inv_ex(A: Tensor, *, check_errors: bool = False) -> tuple[Tensor, Tensor]:
    _square("inv", A)
    return _by_columns(_finite(linalg.inv(A))), _no_failures(A)


def _fits(A: Tensor, B: Tensor, left: bool) -> None:
    """B holds matrices, and the batch of A is that of the result."""
    _require(2 <= B.dim() <= A.dim() and B.shape[-2 if left else -1] == A.shape[-1])
    _require(all(b in (1, a) for a, b in zip(A.shape[-3::-1], B.shape[-3::-1], strict=False)))
    _require(0 < B.shape[-1 if left else -2] <= 2 * A.shape[-1])


def _solve_triangular(A: Tensor, B: Tensor, *, left: bool = True, **options: bool) -> Tensor:
    _square("solve_triangular", A)
    _fits(A, B, left)
    return _by_columns(_finite(linalg.solve_triangular(A, B, left=left, **options)))


def _matrix_exp(A: Tensor) -> Tensor:
    _square("matrix_exp", A)
    return _finite(linalg.expm(A)).contiguous()


def _solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    _square("solve", A)
    _not_checkpointed()
    if B.dim() == 1 or B.shape == A.shape[:-1]:
        _require(left)
        return _solve(A, B.unsqueeze(-1)).squeeze(-1)
    _fits(A, B, left)
    # With all its axes, B cannot be taken for vectors.
    X = _finite(linalg.solve(A, B[(None,) * (A.dim() - B.dim())], left=left))
    return _by_columns(X) if left else X.contiguous()


def _solve_ex(A: Tensor, B: Tensor, *, left: bool = True, check_errors: bool = False) -> Any:
    return _solve(A, B, left=left), _no_failures(A)


def _det(A: Tensor) -> Tensor:
    _square("det", A)
    _not_checkpointed()
    return _finite(linalg.det(A))


def _slogdet(A: Tensor) -> tuple[Tensor, Tensor]:
    _square("slogdet", A)
    _not_checkpointed()
    if is_tracked(A):
        linalg.inv(A.detach())  # raises now where our derivative would, and torch's does not
    sign, logarithm = linalg.slogdet(A)
    return sign, _finite(logarithm)


def _for_backward(stand_in: Callable[..., Any]) -> Callable[..., Any]:
    """The stand-in where a backward pass will follow. Other calls meet it further down."""

    def call(A: Tensor, *args: Any, **kwargs: Any) -> Any:
        _require(A.requires_grad and torch.is_grad_enabled())
        _not_checkpointed()
        return stand_in(A, *args, **kwargs)

    return call


def _differentiable_qr(A: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    _require(mode != "r")
    return _qr(A, mode, probe=True)


def _real_cholesky_ex(A: Tensor, *, upper: bool = False, check_errors: bool = False) -> Any:
    _square("cholesky and its backward", A)
    _require(not A.is_complex())  # torch's gradient then has a skew part too, which ours lacks
    return _cholesky(A, upper)


BELOW_AUTOGRAD: dict[str, Callable[..., Any]] = {
    "linalg_qr": _qr,
    "_linalg_eigh": _eigh,
    "_linalg_svd": _svd,
    "linalg_cholesky_ex": _cholesky_ex,
    "linalg_inv_ex": _inv_ex,
    "linalg_solve_triangular": _solve_triangular,
    "linalg_matrix_exp": _matrix_exp,
}
ABOVE_AUTOGRAD: dict[str, Callable[..., Any]] = {
    "linalg_qr": _for_backward(_differentiable_qr),
    "linalg_cholesky_ex": _for_backward(_real_cholesky_ex),
    "linalg_matrix_exp": _for_backward(_matrix_exp),
    "linalg_solve": _solve,
    "linalg_solve_ex": _solve_ex,
    "linalg_det": _det,
    "linalg_slogdet": _slogdet,
}
