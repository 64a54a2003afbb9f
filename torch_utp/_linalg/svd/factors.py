"""The SVD of coefficient 0 alone."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel, Use
from ..._runtime.memory import new
from ..._runtime.passes import first_pass, second_pass


def factors_like(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Room for U, the singular values and V, with one coefficient."""
    outer, (M, N) = (1, *A.shape[1:-2]), A.shape[-2:]
    s = A.new_empty((*outer, N), dtype=A.dtype.to_real())
    return new(A, *outer, M, N), s, new(A, *outer, N, N)


def factors(
    A: Tensor, use: int, blocked: Callable[[Tensor], Sequence[Tensor]], *more: Tensor
) -> Sequence[Tensor]:
    """U, the singular values and V of a square or tall A[0], as `Use` describes them.

    ``blocked`` takes the items that the kernel does not. It may have further results, which for
    the kernel's items are those in ``more``.
    """
    if (backend := compiled_for("svd", A)) is None:
        return blocked(A)
    results = *factors_like(A), *more
    second_pass(first_pass(backend, Kernel.SVD, (A[:1], *results[:3]), use), blocked, [A], results)
    return results


def _lapack(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    U, s, Vh = torch.linalg.svd(A, full_matrices=False)
    return U, s, Vh.mH.resolve_conj()


def factor(A0: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """`factors` of finite matrices whose entries are near 1."""
    U, s, V = factors(A0.unsqueeze(0), Use.FACTORS, _lapack)
    return U[0], s[0], V[0]
