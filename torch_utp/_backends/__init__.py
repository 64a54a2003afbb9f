"""What each operator computes: allocate the results, let a backend fill them, report.

A backend is an object with the methods qr, qr_pullback, eigh, eigh_backward, resolve and matmul.
They take tensors with one batch axis and no empty axis, and write into the contiguous results that
they are given.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _ties
from . import blocked
from .choice import backend_for
from .codes import Flipped, Signs, Status
from .memory import new
from .report import is_zero, report, warn_of_ties

__all__ = ["Flipped", "Signs", "Status"]


def flat(X: Tensor, axes: int = 2) -> Tensor:
    """A polynomial with its batch axes merged; a view where the strides allow one."""
    if X.dim() == axes + 2:
        return X
    return X.unsqueeze(1) if X.dim() == axes + 1 else X.flatten(1, -axes - 1)


def _items(X: Tensor, axes: int = 0) -> Tensor:
    """A view of a per-item result with one batch axis."""
    return X if X.dim() == axes + 1 else X.view(-1, *X.shape[X.dim() - axes :])


def _new_info(X: Tensor) -> Tensor:
    return X.new_empty(*X.shape[1:-2] or ((),), dtype=torch.int32)


def matmul_result(A: Tensor, B: Tensor, flipped: int) -> Tensor:
    return new(A, *A.shape[:-1], B.shape[-1])


def matmul(A: Tensor, B: Tensor, flipped: int) -> Tensor:
    if A.shape[:-2] != B.shape[:-2] or A.shape[-1] != B.shape[-2]:
        raise ValueError(f"matmul: shapes {tuple(A.shape)} and {tuple(B.shape)} do not fit.")
    return multiply_into(matmul_result(A, B, flipped), A, B, flipped)


def multiply_into(C: Tensor, A: Tensor, B: Tensor, flipped: int) -> Tensor:
    """Write the product into C, which is contiguous and apart from A and B."""
    if A.numel() == 0 or B.numel() == 0:
        return C.zero_()
    A, B = flat(A), flat(B)
    backend_for("matmul", A, B.shape[-1]).matmul(A, B, flat(C), flipped)
    return C


def qr_results(A: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    shape = A.shape
    return new(A, *shape), new(A, *shape[:-2], shape[-1], shape[-1]), _new_info(A)


def qr(A: Tensor, signs: int, check: bool) -> tuple[Tensor, Tensor, Tensor]:
    Q, R, info = qr_results(A)
    if A.numel() == 0:
        return Q, R, info.zero_()
    A = flat(A)
    backend_for("qr", A).qr(A, flat(Q), flat(R), _items(info), signs)
    if check:
        report("qr", info)
    return Q, R, info


def qr_pullback(
    Q: Tensor, R: Tensor, Q_bar: Tensor, R_bar: Tensor, flipped: bool, check: bool
) -> Tensor:
    A_bar, info = new(Q, *Q.shape), _new_info(Q)
    if Q.numel() > 0:
        Q, R, Q_bar, R_bar = flat(Q), flat(R), flat(Q_bar), flat(R_bar)
        backend = backend_for("qr_pullback", Q)
        backend.qr_pullback(Q, R, Q_bar, R_bar, flat(A_bar), _items(info), flipped)
        if check:
            report("qr", info)
    return A_bar


def upper_inverse(R: Tensor, rows: int, check: bool) -> Tensor:
    X, info = new(R, *R.shape), _new_info(R)
    if R.numel() > 0:
        blocked.upper_inverse(flat(R), flat(X), _items(info), rows)
        if check:
            report("qr", info)
    return X


def eigvalsh_results(A: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
    return A.new_empty(*A.shape[:-1], dtype=A.dtype.to_real()), _new_info(A)


def eigh_results(A: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    w, info = eigvalsh_results(A)
    return w, new(A, *A.shape), info, A.new_empty(*A.shape[1:-1], dtype=torch.int32)


def eigh(
    A: Tensor, uplo: str | None, rtol: float, check: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    w, V, info, determined = eigh_results(A)
    if A.numel() == 0:
        return w, V, info.zero_(), determined
    A = flat(A)
    results = flat(w, 1), flat(V), _items(info), _items(determined, 1)
    backend_for("eigh", A).eigh(A, *results, uplo, rtol, check)
    if check:
        report("eigh", info)
    return w, V, info, determined


def eigvalsh(A: Tensor, uplo: str | None, rtol: float, check: bool) -> tuple[Tensor, Tensor]:
    w, info = eigvalsh_results(A)
    if A.numel() == 0:
        return w, info.zero_()
    A = flat(A)
    backend_for("eigh", A).eigh(A, flat(w, 1), None, _items(info), None, uplo, rtol, check)
    if check:
        report("eigvalsh", info)
    return w, info


def block_eigh_results(A: Tensor, *_: Any) -> tuple[Tensor, Tensor, Tensor]:
    return new(A, *A.shape), new(A, *A.shape), A.new_empty(*A.shape[1:-1], dtype=torch.int64)


def block_eigh(
    A: Tensor, level: int, rtol: float, links: Tensor | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    (L, V, labels), info = block_eigh_results(A), _new_info(A)
    if A.numel() > 0:
        results = flat(L), flat(V), _items(info), _items(labels, 1)
        blocked.block_eigh(flat(A), *results, level, rtol, links)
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
    A_bar, info = new(A, *A.shape), _new_info(A)
    if A.numel() > 0:
        A, V_bar = flat(A), None if V_bar is None else flat(V_bar)
        backend_for("eigh_backward", A).eigh_backward(
            A, flat(w, 1), flat(V), flat(w_bar, 1), V_bar, flat(A_bar), _items(info), uplo, rtol
        )
        if check and not is_zero(info):
            report_ties("eigh", w, V, w_bar if V_bar is None else None, rtol)
    return A_bar


def resolve(
    A: Tensor, L: Tensor, V: Tensor, R: Tensor, rtol: float, diagonal: bool, check: bool
) -> Tensor:
    Z, info = new(A, *A.shape), _new_info(A)
    if A.numel() > 0:
        w = L.diagonal(0, -2, -1).real
        operands = flat(A), flat(w, 1), flat(V), flat(R), flat(Z), _items(info), rtol
        if diagonal:
            backend_for("eigh_backward", operands[0]).resolve(*operands)
        else:
            blocked.resolve(*operands, flat(L))
        if check and not is_zero(info):
            report_ties("eigh", w, V, None, rtol)
    return Z


def report_ties(function: str, w: Tensor, V: Tensor, w_bar: Tensor | None, rtol: float) -> None:
    """Warn of the ties that a derivative passes. Give w_bar if it is the only cotangent.

    A cotangent of V never vouches for anything: that of V log(w) Vᵀ is zero at the identity.
    """
    links = _ties.doubtful(w[0], _ties.rounding(w[0], V[0]), rtol)
    if w_bar is not None:
        links &= _ties.unlike(w[0], w_bar)
    warn_of_ties(function, "eigenvalues", links.any(-1))
