"""The solvers on ordinary tensors, the case D = 1."""

from torch import Tensor

from .. import _checks, _solvers
from .._ordinary import as_series, ordinary
from ..return_types import SVD, Eigh, Lstsq, QRPivoted, Slogdet
from .pseudoinverse import Tolerance


def _right_hand_side(function: str, B: Tensor) -> Tensor:
    _checks.dense(f"linalg.{function}", "B", B)
    return B.unsqueeze(0) if B.dim() == 1 else as_series(function, "B", B)


@ordinary
def solve(A: Tensor, B: Tensor, *, left: bool = True) -> Tensor:
    """`torch_utp.solve` of ordinary matrices."""
    A, B = as_series("solve", "A", A), _right_hand_side("solve", B)
    return _solvers.solve(A, B, left=left).squeeze(0)


@ordinary
def solve_triangular(
    A: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Tensor:
    """`torch_utp.solve_triangular` of ordinary matrices."""
    A, B = as_series("solve_triangular", "A", A), as_series("solve_triangular", "B", B)
    X = _solvers.solve_triangular(A, B, upper=upper, left=left, unitriangular=unitriangular)
    return X.squeeze(0)


@ordinary
def inv(A: Tensor) -> Tensor:
    """`torch_utp.inv` of ordinary matrices."""
    return _solvers.inv(as_series("inv", "A", A)).squeeze(0)


@ordinary
def cholesky(A: Tensor, *, upper: bool = False) -> Tensor:
    """`torch_utp.cholesky` of ordinary matrices."""
    return _solvers.cholesky(as_series("cholesky", "A", A), upper=upper).squeeze(0)


@ordinary
def det(A: Tensor) -> Tensor:
    """`torch_utp.det` of ordinary matrices."""
    return _solvers.det(as_series("det", "A", A)).squeeze(0)


@ordinary
def slogdet(A: Tensor) -> Slogdet:
    """`torch_utp.slogdet` of ordinary matrices."""
    sign, logabsdet = _solvers.slogdet(as_series("slogdet", "A", A))
    return Slogdet(sign.squeeze(0), logabsdet.squeeze(0))


@ordinary
def lstsq(A: Tensor, B: Tensor, rcond: float | None = None, *, driver: str | None = None) -> Lstsq:
    """`torch_utp.lstsq` of ordinary matrices."""
    A, B = as_series("lstsq", "A", A), _right_hand_side("lstsq", B)
    X, residuals, rank, values = _solvers.lstsq(A, B, rcond, driver=driver)
    return Lstsq(X.squeeze(0), residuals.squeeze(0), rank, values.squeeze(0))


@ordinary
def eigh_generalized(A: Tensor, B: Tensor, *, rtol: float | None = None) -> Eigh:
    """`torch_utp.eigh_generalized` of ordinary matrices."""
    A, B = as_series("eigh_generalized", "A", A), as_series("eigh_generalized", "B", B)
    w, V = _solvers.eigh_generalized(A, B, rtol=rtol)
    return Eigh(w.squeeze(0), V.squeeze(0))


@ordinary
def svd(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, rtol: float | None = None
) -> SVD:
    """`torch_utp.svd` of ordinary matrices."""
    U, S, Vh = _solvers.svd(as_series("svd", "A", A), full_matrices, driver=driver, rtol=rtol)
    return SVD(U.squeeze(0), S.squeeze(0), Vh.squeeze(0))


@ordinary
def svdvals(A: Tensor, *, driver: str | None = None, rtol: float | None = None) -> Tensor:
    """`torch_utp.svdvals` of ordinary matrices."""
    return _solvers.svdvals(as_series("svdvals", "A", A), driver=driver, rtol=rtol).squeeze(0)


@ordinary
def qr_pivoted(A: Tensor, *, rtol: Tolerance = None) -> QRPivoted:
    """`torch_utp.qr_pivoted` of ordinary matrices."""
    Q, R, pivots, rank = _solvers.qr_pivoted(as_series("qr_pivoted", "A", A), rtol=rtol)
    return QRPivoted(Q.squeeze(0), R.squeeze(0), pivots, rank)


@ordinary
def null_space(A: Tensor, *, atol: Tolerance = None, rtol: Tolerance = None) -> Tensor:
    """`torch_utp.null_space` of ordinary matrices."""
    return _solvers.null_space(as_series("null_space", "A", A), atol=atol, rtol=rtol).squeeze(0)


@ordinary
def pinv(
    A: Tensor,
    rcond: Tolerance = None,
    hermitian: bool = False,
    *,
    atol: Tolerance = None,
    rtol: Tolerance = None,
) -> Tensor:
    """`torch_utp.pinv` of ordinary matrices."""
    A = as_series("pinv", "A", A)
    return _solvers.pinv(A, rcond, hermitian, atol=atol, rtol=rtol).squeeze(0)
