"""What the QR operators compute: allocate the results, let a backend fill them, report."""

from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.batches import items, merged, new_info
from ..._runtime.memory import new
from ..._runtime.report import report
from . import blocked


def qr_results(A: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    shape = A.shape
    return new(A, *shape), new(A, *shape[:-2], shape[-1], shape[-1]), new_info(A)


def qr(A: Tensor, signs: int, check: bool) -> tuple[Tensor, Tensor, Tensor]:
    Q, R, info = qr_results(A)
    if backend := compiled_for("qr", A):
        backend.qr(A, Q, R, info, signs)
    elif A.numel() > 0:
        blocked.qr(merged(A), merged(Q), merged(R), items(info), signs)
    else:
        info.zero_()
    if check:
        report("qr", info)
    return Q, R, info


def qr_pullback(
    Q: Tensor, R: Tensor, Q_bar: Tensor, R_bar: Tensor, flipped: bool, check: bool
) -> Tensor:
    A_bar, info = new(Q, *Q.shape), new_info(Q)
    if Q.numel() == 0:
        return A_bar
    if backend := compiled_for("qr_pullback", Q):
        backend.qr_pullback(Q, R, Q_bar, R_bar, A_bar, info, flipped)
    else:
        Q, R, Q_bar, R_bar = merged(Q), merged(R), merged(Q_bar), merged(R_bar)
        blocked.qr_pullback(Q, R, Q_bar, R_bar, merged(A_bar), items(info), flipped)
    if check:
        report("qr", info)
    return A_bar


def upper_inverse(R: Tensor, rows: int, check: bool) -> Tensor:
    X, info = new(R, *R.shape), new_info(R)
    if R.numel() > 0:
        blocked.upper_inverse(merged(R), merged(X), items(info), rows)
        if check:
            report("qr", info)
    return X
