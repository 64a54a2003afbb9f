"""What the eigh operators compute: allocate the results, let a backend fill them, report."""

from typing import Any, cast

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.backends.compiled import Compiled
from ..._runtime.batches import items, merged, new_info
from ..._runtime.codes import Status
from ..._runtime.memory import new
from ..._runtime.passes import second_pass
from ..._runtime.report import is_zero, report, suspects, warn_of_ties
from ..._series.symmetry import hermitian
from ..matmul.kernels import mm
from . import blocked, blocked_pullback, ties


def eigvalsh_results(A: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return A.new_empty(*A.shape[:-1], dtype=A.dtype.to_real()), new_info(A)


def eigh_results(A: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    w, info = eigvalsh_results(A)
    return w, new(A, *A.shape), info, A.new_empty(*A.shape[1:-1], dtype=torch.int32)


def eigh(
    A: Tensor, uplo: str | None, rtol: float, check: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    w, V, info, determined = decompose(A, uplo, rtol, check)
    if check:
        report("eigh", info)
    return w, V, info, determined


def decompose(
    A: Tensor, uplo: str | None, rtol: float, check: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """`eigh`, for a caller that makes its own report of what ``check`` finds."""
    results = eigh_results(A)
    _fill(A, *results, uplo, rtol, check)
    return results


def eigvalsh(A: Tensor, uplo: str | None, rtol: float, check: bool) -> tuple[Tensor, Tensor]:
    w, info = eigvalsh_results(A)
    _fill(A, w, None, info, None, uplo, rtol, check)
    if check:
        report("eigvalsh", info)
    return w, info


def _fill(
    A: Tensor, w: Tensor, V: Tensor | None, info: Tensor, determined: Tensor | None, *options: Any
) -> None:
    if backend := compiled_for("eigh", A):
        backend.eigh(A, w, V, info, determined, *options)
        if _has_left(backend, A, info):
            second_pass(info, _blocked, (A, *options), (w, V, info, determined))
    elif A.numel() > 0:
        V, determined = (
            (None, None) if V is None else (merged(V), items(cast(Tensor, determined), 1))
        )
        blocked.eigh(merged(A), merged(w, 1), V, items(info), determined, *options)
    else:
        info.zero_()


def _has_left(backend: Compiled, A: Tensor, info: Tensor) -> bool:
    """Whether there may be items for the blocked code."""
    return A.is_complex() and not backend.solves_ties and not is_zero(info)


def _blocked(A: Tensor, *options: Any) -> tuple[Tensor, ...]:
    results = eigh_results(A)
    blocked.eigh(A, *results, *options)
    return results


def block_eigh_results(A: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return new(A, *A.shape), new(A, *A.shape), A.new_empty(*A.shape[1:-1], dtype=torch.int64)


def block_eigh(
    A: Tensor, level: int, rtol: float, links: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    (L, V, labels), info = block_eigh_results(A), new_info(A)
    if A.numel() > 0:
        results = merged(L), merged(V), items(info), items(labels, 1)
        blocked.block_eigh(merged(A), *results, level, rtol, links)
        report("block_eigh", info)
    return L, V, labels


def eigh_backward(
    A: Tensor,
    w: Tensor,
    V: Tensor,
    w_bar: Tensor,
    V_bar: Tensor | None,
    uplo: str | None,
    rtol: float,
    check: bool,
) -> Tensor:
    if A.numel() == 0:
        return A.new_empty(A.shape)
    if backend := compiled_for("eigh_backward", A):
        A_bar, info = new(A, *A.shape), new_info(A)
        backend.eigh_backward(A, w, V, w_bar, V_bar, A_bar, info, uplo, rtol)
        if V_bar is not None and _has_left(backend, A, info):
            arguments = A, w, V, w_bar, V_bar, uplo, rtol
            second_pass(info, _blocked_backward, arguments, [A_bar], Status.TIED)
    else:
        A_bar, info = _blocked_backward(A, w, V, w_bar, V_bar, uplo, rtol)
    if check and suspects(info):
        report_ties("eigh", w, V, w_bar if V_bar is None else None, rtol, hermitian(A[0], uplo))
    return A_bar


def _blocked_backward(*arguments: Any) -> tuple[Tensor, Tensor]:
    A, w, V, w_bar, V_bar, uplo, rtol = arguments
    A_bar, info = new(A, *A.shape), new_info(A)
    given = merged(A), merged(w, 1), merged(V), merged(w_bar, 1)
    V_bar = None if V_bar is None else merged(V_bar)
    blocked_pullback.eigh_backward(*given, V_bar, merged(A_bar), items(info), uplo, rtol)
    return A_bar, info


def resolve(
    A: Tensor, L: Tensor, V: Tensor, R: Tensor, rtol: float, diagonal: bool, check: bool
) -> Tensor:
    if A.numel() == 0:
        return A.new_empty(A.shape)
    w = L.diagonal(0, -2, -1).real
    if diagonal and (backend := compiled_for("eigh_backward", A)):
        backend.resolve(A, w, V, R, Z := new(A, *A.shape), info := new_info(A), rtol)
        if _has_left(backend, A, info):
            second_pass(info, _blocked_resolve, (A, w, V, R, rtol, None), [Z], Status.TIED)
    else:
        Z, info = _blocked_resolve(A, w, V, R, rtol, None if diagonal else L)
    if check and suspects(info):
        report_ties("eigh", w, V, None, rtol, A[0])
    return Z


def _blocked_resolve(
    A: Tensor, w: Tensor, V: Tensor, R: Tensor, rtol: float, L: Tensor | None
) -> tuple[Tensor, Tensor]:
    Z, info = new(A, *A.shape), new_info(A)
    operands = merged(A), merged(w, 1), merged(V), merged(R), merged(Z), items(info)
    blocked_pullback.resolve(*operands, rtol, None if L is None else merged(L))
    return Z, info


def report_ties(
    function: str, w: Tensor, V: Tensor, w_bar: Tensor | None, rtol: float, A0: Tensor | None = None
) -> None:
    """Warn of the ties that a derivative passes. Give w_bar if it is the only cotangent.

    A cotangent of V never vouches for anything: that of V log(w) Vᵀ is zero at the identity.
    """
    error = None
    if A0 is not None:
        residual = mm(*(X.reshape(-1, *X.shape[-2:]) for X in (A0, V[0]))).view(A0.shape)
        error = torch.linalg.vecdot(V[0], residual - V[0] * w[0].unsqueeze(-2), dim=-2).abs()
    links = ties.doubtful(w[0], ties.rounding(w[0], V[0]), rtol, error)
    if w_bar is not None:
        links &= ties.unlike(w[0], w_bar)
    warn_of_ties(function, "eigenvalues", links.any(-1))
