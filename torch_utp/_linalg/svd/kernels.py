"""What the SVD operators compute: the compiled kernel, and then the blocked code for ties."""

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.batches import flat
from ..._runtime.codes import Kernel, Use
from ..._runtime.memory import new
from ..._runtime.passes import first_pass, second_pass
from ..eigh.signs import pinned
from . import blocked


def svdvals_result(A: Tensor, *_: object) -> Tensor:
    return A.new_empty((*A.shape[:-2], A.shape[-1]), dtype=A.dtype.to_real())


def svd_results(A: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    outer, N = A.shape[:-2], A.shape[-1]
    labels = A.new_empty((1, *outer[1:], 1, N), dtype=torch.int64)
    return new(A, *A.shape), svdvals_result(A), new(A, *outer, N, N), labels


def svd(A: Tensor, rtol: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    if (backend := compiled_for("svd", A)) is None:
        return _blocked(A, rtol)
    U, s, V, labels = results = svd_results(A)
    runs = torch.empty_like(labels, dtype=torch.int32) if backend.solves_ties else None
    info = first_pass(backend, Kernel.SVD, (A, U, s, V), Use.SERIES, rtol, determined=runs)
    labels.copy_(torch.arange(A.shape[-1], device=A.device) if runs is None else runs)
    second_pass(info, _blocked, (A, rtol), results)
    return results


def svdvals(A: Tensor, rtol: float) -> Tensor:
    if (backend := compiled_for("svd", A)) is None:
        if len(A) > 1 or A.numel() == 0:
            return _blocked(A, rtol)[1]
        return blocked.values(flat(A)).view(*A.shape[:-2], -1)
    s, use = svdvals_result(A), Use.SERIES if len(A) > 1 else Use.FACTORS
    info = first_pass(backend, Kernel.SVD, (A, None, s), use, rtol)
    second_pass(info, _blocked, (A, rtol), (None, s))
    return s


def _blocked(A: Tensor, rtol: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    results = svd_results(A)
    if A.numel() > 0:
        U, s, V, labels = blocked.decompose(flat(A), rtol)
        U, V = pinned(U, V)
        for result, X in zip(results, (U, s, V, labels), strict=True):
            result.view(X.shape).copy_(X)
    return results
