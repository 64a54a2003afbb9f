"""What the choice of pivots computes: pick a backend."""

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel
from . import blocked


def pivoting_results(A: Tensor, *_: object) -> tuple[Tensor, ...]:
    *outer, M, N = A.shape
    K = torch.sym_min(M, N)
    kinds = (N, torch.int64), (K, torch.bool), (K, torch.int64)
    return tuple(A.new_empty((*outer, 1, size), dtype=dtype) for size, dtype in kinds)


def pivoting(A: Tensor, rtol: Tensor, atol: float, share: float) -> tuple[Tensor, ...]:
    if not 0 < share <= 1:  # the kernel would take a column twice
        raise ValueError(f"torch_utp: the share of a pivot must be in (0, 1], got {share}.")
    results = pivoting_results(A)
    if (backend := compiled_for("pivoting", A)) is None:
        blocked.pivoting(A, rtol, atol, share, results)
        return results
    rtol = rtol.squeeze(-2)
    found = [rtol.new_empty(X.squeeze(-2).shape) for X in results]
    operands = A, rtol, torch.full_like(rtol, atol), *found
    backend.run(Kernel.PIVOTING, operands, rtol=share, K=min(A.shape[-2:]))
    return tuple(X.copy_(Y.unsqueeze(-2)) for X, Y in zip(results, found, strict=True))
