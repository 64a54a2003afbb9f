"""What the eigh operators compute: allocate the results, let a backend fill them, report."""

import torch
from torch import Tensor

from ..._runtime.backends.choice import backend_for
from ..._runtime.backends.protocol import EighBackend, EighPullbackBackend
from ..._runtime.batches import items, merged, new_info
from ..._runtime.memory import new
from ..._runtime.report import is_zero, report, warn_of_ties
from ..._series.symmetry import hermitian
from ..matmul.kernels import mm
from . import blocked, blocked_pullback, ties

_BLOCKED: EighBackend = blocked
_BLOCKED_PULLBACK: EighPullbackBackend = blocked_pullback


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
    w, V, info, determined = eigh_results(A)
    if A.numel() == 0:
        return w, V, info.zero_(), determined
    A = merged(A)
    results = merged(w, 1), merged(V), items(info), items(determined, 1)
    backend_for("eigh", A, _BLOCKED).eigh(A, *results, uplo, rtol, check)
    return w, V, info, determined


def eigvalsh(A: Tensor, uplo: str | None, rtol: float, check: bool) -> tuple[Tensor, Tensor]:
    w, info = eigvalsh_results(A)
    if A.numel() == 0:
        return w, info.zero_()
    A = merged(A)
    backend_for("eigh", A, _BLOCKED).eigh(
        A, merged(w, 1), None, items(info), None, uplo, rtol, check
    )
    if check:
        report("eigvalsh", info)
    return w, info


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
    A_bar, info = new(A, *A.shape), new_info(A)
    if A.numel() > 0:
        V_bar = None if V_bar is None else merged(V_bar)
        backend_for("eigh_backward", merged(A), _BLOCKED_PULLBACK).eigh_backward(
            merged(A),
            merged(w, 1),
            merged(V),
            merged(w_bar, 1),
            V_bar,
            merged(A_bar),
            items(info),
            uplo,
            rtol,
        )
        if check and not is_zero(info):
            report_ties("eigh", w, V, w_bar if V_bar is None else None, rtol, hermitian(A[0], uplo))
    return A_bar


def resolve(
    A: Tensor, L: Tensor, V: Tensor, R: Tensor, rtol: float, diagonal: bool, check: bool
) -> Tensor:
    Z, info = new(A, *A.shape), new_info(A)
    if A.numel() > 0:
        w = L.diagonal(0, -2, -1).real
        operands = merged(A), merged(w, 1), merged(V), merged(R), merged(Z), items(info), rtol
        if diagonal:
            backend_for("eigh_backward", operands[0], _BLOCKED_PULLBACK).resolve(*operands)
        else:
            blocked_pullback.resolve(*operands, merged(L))
        if check and not is_zero(info):
            report_ties("eigh", w, V, None, rtol, A[0])
    return Z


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
