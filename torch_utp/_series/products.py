"""Products on torch's GEMM, for one batch axis. Some skip most of a triangle, by panels."""

import torch
from torch import Tensor


def convolve(A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
    if out is None:
        out = A.new_empty(*A.shape[:-1], B.shape[-1])
    left, right = A.unbind(), B.unbind()
    for d, C in enumerate(out.unbind()):
        torch.bmm(left[0], right[d], out=C)
        for k in range(1, d + 1):
            C.baddbmm_(left[k], right[d - k])
    return out


def _panels(columns: int, narrowest: int = 96) -> list[slice]:
    """Narrower panels would lose more in GEMM's efficiency than they skip."""
    count = min(max(columns // narrowest, 1), 6)
    width = -(-columns // (8 * count)) * 8
    return [slice(start, min(start + width, columns)) for start in range(0, columns, width)]


def times_upper(
    C: Tensor, A: Tensor, U: Tensor, beta: int = 0, alpha: int = 1, both: bool = False
) -> Tensor:
    """C = beta C + alpha A U, for an upper triangular U. With ``both``, A and C are upper too."""
    panels = _panels(U.shape[-1])
    if len(panels) == 1:
        return C.baddbmm_(A, U, beta=beta, alpha=alpha)
    for panel in panels:
        rows, inner = slice(panel.stop if both else None), slice(panel.stop)
        C[:, rows, panel].baddbmm_(A[:, rows, inner], U[:, inner, panel], beta=beta, alpha=alpha)
    return C.triu_() if both else C


def hermitian_product(C: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """C = A B, which is known to be Hermitian."""
    for panel in _panels(C.shape[-1], narrowest=192):
        C[:, panel, panel.start :].baddbmm_(A[:, panel], B[:, :, panel.start :], beta=0)
        if panel.start > 0:
            C[:, panel, : panel.start] = C[:, : panel.start, panel].mH
    return C


def overlap(C: Tensor, X: Tensor, Y: Tensor, beta: int = 0, alpha: float = 1) -> Tensor:
    """C = beta C + alpha Xᴴ Y. Long columns go in panels, as equal terms leave errors like M."""
    rows = max(512, 16 * X.shape[-1])
    stop = X.shape[-2] // rows * rows
    if stop <= rows:
        return C.baddbmm_(X.mH, Y, beta=beta, alpha=alpha)
    left, right = (Z[:, :stop].unflatten(1, (-1, rows)) for Z in (X, Y))
    C.baddbmm_(X[:, stop:].mH, Y[:, stop:], beta=beta, alpha=alpha)
    return C.add_((left.mH @ right).sum(1), alpha=alpha)
