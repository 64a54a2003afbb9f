"""Comparing a backend with another that runs on the CPU, on small and well-conditioned inputs.

This may run in the middle of a user's program. It draws no random numbers and heeds no default
device or dtype. The reference is in float64, which no setting of torch's makes less precise.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..codes import DEFAULT_RTOL, Flipped, Signs
from .protocol import Backend

# (batch, M, N)
SHAPES = ((35, 2, 2), (35, 3, 3), (35, 4, 4), (5, 7, 5), (2, 12, 12), (2, 32, 32))
_D = 3
_ULPS = 2**14


def first_mismatch(
    backend: Backend,
    reference: Backend,
    device: torch.device,
    shapes: Sequence[tuple[int, int, int]] = SHAPES,
) -> str | None:
    """Name the first kernel whose results differ by more than rounding errors, if there is one."""
    for batch, M, N in shapes:
        for kernel, inputs, results, options in _calls(batch, M, N):
            blanks = [X.clone() for X in results]
            getattr(reference, kernel)(*inputs, *results, *options)
            for dtype in (torch.float32, torch.float64):
                actual = _copies(blanks, device, dtype)
                getattr(backend, kernel)(*_copies(inputs, device, dtype), *actual, *options)
                if not all(_agree(X.cpu(), Y) for X, Y in zip(actual, results, strict=True)):
                    return f"{kernel} is wrong for {M}×{N} matrices in {dtype}"
    return None


def _copies(tensors: Sequence[Tensor], device: torch.device, dtype: torch.dtype) -> list[Tensor]:
    return [X.to(device, dtype if X.is_floating_point() else X.dtype, copy=True) for X in tensors]


def _agree(actual: Tensor, expected: Tensor) -> bool:
    if not expected.is_floating_point():
        return torch.equal(actual, expected)
    bound = _ULPS * torch.finfo(actual.dtype).eps * expected.abs().max()
    return bool((actual - expected).abs().max() <= bound)


def _calls(
    batch: int, M: int, N: int
) -> Iterator[tuple[str, tuple[Tensor, ...], tuple[Tensor, ...], tuple[Any, ...]]]:
    """Yield (kernel, inputs, results, options). The caller fills the results, for later calls."""
    dtype = torch.float64

    def noise(*shape: int) -> Tensor:
        index = torch.arange(_D * batch * math.prod(shape), dtype=dtype, device="cpu")
        return (index.square().sin() / (4 * N)).view(_D, batch, *shape)

    def blank(*shape: int) -> Tensor:
        return torch.full((_D, batch, *shape), torch.nan, dtype=dtype, device="cpu")

    def counts(*shape: int) -> Tensor:
        return torch.full((batch, *shape), -1, dtype=torch.int32, device="cpu")

    diagonal = torch.arange(1, N + 1, dtype=dtype, device="cpu")
    A, Q, R = noise(M, N), blank(M, N), blank(N, N)
    A[0].diagonal(0, -2, -1).add_(diagonal)
    yield "matmul", (A, noise(N, N)), (blank(M, N),), (Flipped.NONE,)
    yield "qr", (A,), (Q, R, counts()), (Signs.POSITIVE,)
    yield "qr_pullback", (Q, R, noise(M, N), noise(N, N)), (blank(M, N), counts()), (True,)

    # The two lowest eigenvalues of item 1 are tied, and split at coefficient 1.
    A, w, V, rtol = A[:, :, :N].clone(), blank(N), blank(N, N), DEFAULT_RTOL
    A[0, 1] = diagonal.clamp(min=2).diag()
    A[1, 1, 1, 1] += 1
    yield "eigh", (A,), (w, V, counts(), counts(N)), (None, rtol, False)
    yield "eigh_backward", (A, w, V, noise(N), noise(N, N)), (blank(N, N), counts()), (None, rtol)
