"""torch's factorizations, on this package's kernels."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._engine.levels import anywhere
from ..._engine.table import rule_for
from ..._engine.value import Taylor
from ..._linalg.eigh import rules as eigh_rules
from ..._linalg.eigh.api import (
    arguments,
    eigh_ex,
    eigh_generalized,
    eigvalsh,
    eigvalsh_ex,
    index_range,
)
from ..._linalg.eigh.subset_rules import eigh_subset
from ..._linalg.eigh.ties import tolerance
from ..._linalg.functions.api import expm
from ..._linalg.lenient import generalized_by
from ..._linalg.matmul.rules import product
from ..._linalg.qr.api import qr
from ..._linalg.screening import screened
from ..._linalg.svd import rules as svd_rules
from ..._linalg.svd.api import arguments as svd_arguments
from ..._linalg.svd.api import completed, svdvals
from ..._series.arithmetic import constant
from ...return_types import SVD, Eigh, EighEx, EigvalshEx, ResultEx, SVDEx
from .. import smooth_factors, tie_policy, ties
from .triangles import as_torch_reads


def tracked_eigh(
    A: Tensor,
    UPLO: str | None = None,
    *,
    rtol: float | None = None,
    subset_by_index: tuple[int, int] | None = None,
) -> Eigh:
    """`eigh`, which tells the running jet what ties have cost. So do those that follow."""
    A, UPLO, given = arguments("eigh", A, UPLO, rtol)
    if subset_by_index is not None:
        start, stop = index_range("eigh", subset_by_index, A)
        if not tie_policy.is_altering():
            w, V, determined, _, _ = eigh_subset(A, UPLO, given, start, stop)
            tie_policy.notice(w[0], rtol)
            if not anywhere(determined < len(A)):
                return Eigh(w, V)
        # The choices in a tie involve the pairs beside the range.
        return Eigh(*(X[..., start:stop] for X in tracked_eigh(A, UPLO, rtol=rtol)))
    A = smooth_factors.closed_eigh(A, UPLO)
    if tie_policy.is_smooth():
        return Eigh(*smooth_factors.eigh(A, UPLO, given))
    w, V, _, determined = eigh_rules.eigh(A, UPLO, given, True)
    tie_policy.notice(w[0], rtol)
    return Eigh(w, ties.eigenvectors(A, w, V, rtol, determined))


def tracked_eigvalsh(A: Tensor, UPLO: str | None = None, **options: Any) -> Tensor:
    if tie_policy.is_altering():
        return tracked_eigh(A, UPLO, **options).eigenvalues
    w = eigvalsh(A, UPLO, **options)
    tie_policy.notice(w[0], options.get("rtol"), vectors=False)
    return w


def tracked_eigh_generalized(A: Tensor, B: Tensor, *, rtol: float | None = None) -> Eigh:
    A = smooth_factors.closed_eigh(A, None, B)
    if tie_policy.is_smooth():
        return Eigh(*smooth_factors.eigh(A, None, tolerance("eigh_generalized", rtol), B))
    w, V = eigh_generalized(A, B, rtol=rtol)
    tie_policy.notice(w[0], rtol)
    return Eigh(w, ties.eigenvectors(A, w, V, rtol))


def tracked_svd(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, rtol: float | None = None
) -> SVD:
    A = smooth_factors.closed_svd(A)
    tall, given = svd_arguments("svd", A, driver, rtol)
    U, S, V, labels = (smooth_factors.svd if tie_policy.is_smooth() else svd_rules.svd)(tall, given)
    U, Vh = completed(A, U, V, full_matrices)
    if not tie_policy.is_smooth():
        tie_policy.notice(tie_policy.singular_spectrum(S[0].detach(), A), rtol)
        U, Vh = ties.singular_vectors(A, U, S, Vh, labels[0, ..., 0, :], rtol)
    return SVD(U, S, Vh)


def tracked_svdvals(A: Tensor, *, driver: str | None = None, rtol: float | None = None) -> Tensor:
    if tie_policy.is_altering():
        return tracked_svd(A, False, driver=driver, rtol=rtol).S
    S = svdvals(A, driver=driver, rtol=rtol)
    tie_policy.notice(tie_policy.singular_spectrum(S[0].detach(), A), rtol, vectors=False)
    return S


def tracked_eigh_ex(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> EighEx:
    _, _, info, determined = eigh_ex(A.detach(), UPLO, rtol=rtol)
    return EighEx(*tracked_eigh(A, UPLO, rtol=rtol), info, determined)


def tracked_eigvalsh_ex(
    A: Tensor, UPLO: str | None = None, *, rtol: float | None = None
) -> EigvalshEx:
    info = eigvalsh_ex(A.detach(), UPLO, rtol=rtol).info
    return EigvalshEx(tracked_eigvalsh(A, UPLO, rtol=rtol), info)


def tracked_eigh_generalized_ex(A: Tensor, B: Tensor, *, rtol: float | None = None) -> Any:
    return generalized_by(partial(tracked_eigh_generalized, rtol=rtol), A, B)


def tracked_svd_ex(
    A: Tensor, full_matrices: bool = True, *, driver: str | None = None, rtol: float | None = None
) -> SVDEx:
    function = partial(tracked_svd, full_matrices=full_matrices, driver=driver, rtol=rtol)
    return SVDEx(*screened(function, A, None))


def tracked_svdvals_ex(
    A: Tensor, *, driver: str | None = None, rtol: float | None = None
) -> ResultEx:
    return ResultEx(*screened(partial(tracked_svdvals, driver=driver, rtol=rtol), A, None))


def _phases(ours: Tensor, theirs: Tensor) -> Tensor:
    """The factors that turn the columns of `ours` into those of `theirs`, where they can.

    Signs of eigenvectors are arbitrary, and torch's follow no rule. Taking them over keeps
    coefficient 0 of a program what the program returns.
    """
    overlap = (ours.detach().conj() * theirs).sum(-2, keepdim=True)
    return torch.where(overlap.abs() > 0, overlap.sgn(), 1)


@rule_for("linalg_qr")
def _qr(A: Taylor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    Q, R = qr(A.coefficients, mode)
    return (Q if mode == "r" else Taylor(Q)), Taylor(R)


@rule_for("linalg_eigh")
def _eigh(A: Taylor, UPLO: str = "L") -> tuple[Tensor, Tensor]:
    w, V = tracked_eigh(as_torch_reads(A), UPLO)
    if tie_policy.is_survey():
        return Taylor(w), Taylor(V)
    theirs = torch.linalg.eigh(A._level.shared(A.coefficients[0]), UPLO).eigenvectors
    return Taylor(w), Taylor(V * _phases(V[0], theirs))


@rule_for("linalg_eigvalsh")
def _eigvalsh(A: Taylor, UPLO: str = "L") -> Tensor:
    return Taylor(tracked_eigvalsh(as_torch_reads(A), UPLO))


@rule_for("linalg_svd")
def _svd(
    A: Taylor, full_matrices: bool = True, *, driver: str | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    U, S, Vh = tracked_svd(A.coefficients, full_matrices)
    if tie_policy.is_survey():
        return Taylor(U), Taylor(S), Taylor(Vh)
    base = A._level.shared(A.coefficients[0])
    their_U, _, their_Vh = torch.linalg.svd(base, full_matrices, driver=driver)
    K = S.shape[-1]
    phases = _phases(U[0, ..., :K], their_U[..., :K])

    def like_torch(ours: Tensor, theirs: Tensor) -> Tensor:
        """The columns beyond K are any basis of a subspace. Turn it to start as torch's does."""
        rest = ours[..., K:]
        turn = product(rest[:1].detach().mH, theirs[None, ..., K:])
        return torch.cat([ours[..., :K] * phases, product(rest, constant(turn[0], len(rest)))], -1)

    V = like_torch(Vh.mH, their_Vh.mH)
    return Taylor(like_torch(U, their_U)), Taylor(S), Taylor(V.mH.resolve_conj())


@rule_for("linalg_svdvals")
def _svdvals(A: Taylor, *, driver: str | None = None) -> Tensor:
    return Taylor(tracked_svdvals(A.coefficients))


@rule_for("linalg_matrix_exp")
def _matrix_exp(A: Taylor) -> Tensor:
    return Taylor(expm(A.coefficients))
