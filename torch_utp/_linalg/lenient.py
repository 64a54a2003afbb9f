"""The forms that end in ``_ex``, which mark the items that fail and go on."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .. import return_types as types
from .._runtime import checks
from .._runtime.codes import Form
from .._runtime.one_node import one_node
from .._series import symmetry
from .cholesky.api import cholesky
from .eigh import ties
from .eigh.api import eigh_generalized
from .functions import api as functions
from .lu import api as lu
from .lu.rules import triangle
from .qr.rank_check import tolerance
from .rank import api as rank
from .rank.pseudoinverse import Tolerance
from .screening import screened
from .svd.api import svd, svdvals


@one_node
def cholesky_ex(A: Tensor, *, upper: bool = False) -> types.CholeskyEx:
    """`cholesky` that never raises on values.

    ``info``, of shape ``batch``, is 0 where it succeeded. The other items have NaN as their result,
    and zero as their gradient.
    """
    checks.square("cholesky_ex", "A", A)
    return types.CholeskyEx(*screened(partial(cholesky, upper=upper), A, "cholesky"))


@one_node
def inv_ex(A: Tensor) -> types.InvEx:
    """`inv` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return types.InvEx(*screened(lu.inv, checks.square("inv_ex", "A", A), "inv"))


@one_node
def slogdet_ex(A: Tensor) -> types.SlogdetEx:
    """`slogdet` that marks singular items, as `cholesky_ex` does, for they have no gradient."""
    A = checks.square("slogdet_ex", "A", A)
    return types.SlogdetEx(*screened(lu.slogdet, A, "inv", tries=len(A) > 1))


@one_node
def solve_ex(A: Tensor, B: Tensor, *, left: bool = True) -> types.ResultEx:
    """`solve` that never raises on values, with ``info`` as in `cholesky_ex`."""
    A = checks.square("solve_ex", "A", A)
    axes = 1 if lu.right_hand_side("solve_ex", A, B, left)[1] else 2
    return types.ResultEx(*screened(partial(lu.solve, left=left), A, "inv", B=B, axes=axes))


@one_node
def solve_triangular_ex(
    A: Tensor, B: Tensor, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> types.ResultEx:
    """`solve_triangular` that never raises on values, with ``info`` as in `cholesky_ex`."""
    function = "solve_triangular_ex"
    A = checks.square(function, "A", A)
    lu.right_hand_side(function, A, checks.series(function, "B", B), left, vectors=False)
    form = (Form.UPPER if upper else Form.LOWER) | (Form.UNIT_DIAGONAL if unitriangular else 0)
    solve = partial(lu.solve_triangular, upper=upper, left=left, unitriangular=unitriangular)
    return types.ResultEx(
        *screened(solve, triangle(A, form), "triangular", upper, unitriangular, B=B)
    )


@one_node
def eigh_generalized_ex(
    A: Tensor, B: Tensor, *, rtol: float | None = None
) -> types.EighGeneralizedEx:
    """`eigh_generalized` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return generalized_by(partial(eigh_generalized, rtol=rtol), A, B, defers=True)


def generalized_by(
    function: Callable[..., Any], A: Tensor, B: Tensor, defers: bool = False
) -> types.EighGeneralizedEx:
    checks.operands("eigh_generalized_ex", A=A, B=checks.square("eigh_generalized_ex", "B", B))
    results = screened(lambda B, A: function(A, B), B, "cholesky", B=A, tries=False, defers=defers)
    return types.EighGeneralizedEx(*results)


@one_node
def svd_ex(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, rtol: float | None = None
) -> types.SVDEx:
    """`svd` that marks the items which are not finite, as `cholesky_ex` does."""
    function = partial(svd, full_matrices=full_matrices, driver=driver, rtol=rtol)
    A = checks.series("svd_ex", "A", A)
    return types.SVDEx(*screened(function, A, "svd", ties.tolerance("svd_ex", rtol)))


@one_node
def svdvals_ex(
    A: Tensor, *, driver: str | None = None, rtol: float | None = None
) -> types.ResultEx:
    """The singular values and the ``info`` of `svd_ex`."""
    function = partial(svdvals, driver=driver, rtol=rtol)
    A = checks.series("svdvals_ex", "A", A)
    return types.ResultEx(*screened(function, A, "svd", ties.tolerance("svdvals_ex", rtol)))


def _of_square(
    function: Callable[..., Tensor], A: Tensor, screen: str, *options: float, **named: Any
) -> types.ResultEx:
    checks.square(f"{function.__name__}_ex", "A", A)
    return types.ResultEx(*screened(partial(function, **named), A, screen, *options))


@one_node
def sqrtm_ex(A: Tensor, *, hermitian: bool = True) -> types.ResultEx:
    """`sqrtm` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return _of_square(functions.sqrtm, A, "powm", 0.5, hermitian, hermitian=hermitian)


@one_node
def invsqrtm_ex(A: Tensor, *, hermitian: bool = True) -> types.ResultEx:
    """`invsqrtm` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return _of_square(functions.invsqrtm, A, "powm", -0.5, hermitian, hermitian=hermitian)


@one_node
def logm_ex(A: Tensor, *, hermitian: bool = True) -> types.ResultEx:
    """`logm` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return _of_square(functions.logm, A, "logm", hermitian, hermitian=hermitian)


@one_node
def powm_ex(A: Tensor, p: float, *, hermitian: bool = True) -> types.ResultEx:
    """`powm` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return _of_square(functions.powm, A, "powm", p, hermitian, p=p, hermitian=hermitian)


@one_node
def expm_ex(A: Tensor) -> types.ResultEx:
    """`expm` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return _of_square(functions.expm, A, "expm")


@one_node
def spectral_projector_ex(A: Tensor, start: int, stop: int) -> types.ResultEx:
    """`spectral_projector` that never raises on values, with ``info`` as in `cholesky_ex`."""
    function = functions.spectral_projector
    return _of_square(function, A, "projector", start, stop, start=start, stop=stop)


@one_node
def polar_ex(A: Tensor) -> types.PolarEx:
    """`polar` that never raises on values, with ``info`` as in `cholesky_ex`."""
    return types.PolarEx(*screened(functions.polar, checks.series("polar_ex", "A", A), "polar"))


def _limits(function: str, A: Tensor, **given: Tolerance) -> dict[str, Any]:
    return {name: tolerance(function, name, x, A) for name, x in given.items() if x is not None}


@one_node
def pinv_ex(
    A: Tensor,
    rcond: Tolerance = None,
    hermitian: bool = False,
    *,
    atol: Tolerance = None,
    rtol: Tolerance = None,
) -> types.ResultEx:
    """`pinv` that never raises on values, with ``info`` as in `cholesky_ex`."""
    A = checks.series("pinv_ex", "A", A)
    if hermitian:
        A = symmetry.hermitian(checks.square("pinv_ex", "A", A), "L")
    function = partial(rank.pinv, rcond=rcond, atol=atol, rtol=rtol)
    limits = _limits("pinv_ex", A, atol=atol, rtol=rtol if rcond is None else rcond)
    return types.ResultEx(*screened(function, A, "pinv", **limits))


def null_space_ex(A: Tensor, *, atol: Tolerance = None, rtol: Tolerance = None) -> types.ResultEx:
    """`null_space` that never raises on values, with ``info`` as in `cholesky_ex`."""
    A = checks.series("null_space_ex", "A", A)
    function, limits = rank.null_space, _limits("null_space_ex", A, atol=atol, rtol=rtol)
    return types.ResultEx(*screened(partial(function, atol=atol, rtol=rtol), A, "pinv", **limits))


@one_node
def qr_pivoted_ex(A: Tensor, *, rtol: Tolerance = None) -> types.QRPivotedEx:
    """`qr_pivoted` that never raises on values, with ``info`` as in `cholesky_ex`."""
    A = checks.series("qr_pivoted_ex", "A", A)
    function, limits = partial(rank.qr_pivoted, rtol=rtol), _limits("qr_pivoted_ex", A, rtol=rtol)
    return types.QRPivotedEx(*screened(function, A, "qr_pivoted", **limits))


@one_node
def lstsq_ex(
    A: Tensor, B: Tensor, rcond: float | None = None, *, driver: str | None = None
) -> types.LstsqEx:
    """`lstsq` that never raises on values, with ``info`` as in `cholesky_ex`."""
    A = checks.series("lstsq_ex", "A", A)
    axes = 1 if lu.right_hand_side("lstsq_ex", A, B)[1] else 2
    function = partial(rank.lstsq, rcond=rcond, driver=driver)
    if driver == "gels":
        return types.LstsqEx(*screened(function, A, "gels", B=B, axes=axes))
    if isinstance(rcond, int | float) and rcond < 0:
        rcond = torch.finfo(A.dtype).eps
    limits = _limits("lstsq_ex", A, rtol=rcond)
    return types.LstsqEx(*screened(function, A, "pinv", B=B, axes=axes, **limits))
