"""Batched products that skip most of a triangle, by working on a few panels of columns."""

from torch import Tensor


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
