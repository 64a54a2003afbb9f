"""What the operators of linear systems compute: pick a backend, and report."""

import torch
from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.backends.compiled import Compiled
from ..._runtime.batches import new_info
from ..._runtime.codes import Form, Kernel, Status
from ..._runtime.deferral import is_final
from ..._runtime.memory import new
from ..._runtime.passes import first_pass, second_pass
from ..._runtime.report import is_zero, refuse
from . import blocked, det_blocked
from .factors import SINGULAR, ZERO_ON_DIAGONAL, factor


def _run(backend: Compiled, function: str, form: int, K: int, *operands: Tensor | None) -> None:
    if (info := first_pass(backend, Kernel.LU, operands, form, K=K)) is not None:
        assert operands[0] is not None
        message = ZERO_ON_DIAGONAL if form & Form.TRIANGULAR else SINGULAR
        refuse(function, (info & Status.RANK_DEFICIENT).bool(), operands[0], message)


def system(A: Tensor, B: Tensor, form: int) -> Tensor:
    K = B.shape[-1]
    if K == 0 or (backend := compiled_for("lu", A, K)) is None:
        # The blocked code reads values.
        if K > 1 and is_final() and compiled_for("lu", A, 1):
            return torch.cat([system(A, half, form) for half in B.chunk(2, -1)], -1)
        return blocked.system(A, B, form)
    X = new(B, *B.shape)
    _run(backend, "solve_triangular" if form & Form.TRIANGULAR else "solve", form, K, A, B, X)
    return X


def inverse(A: Tensor, function: str) -> Tensor:
    if (backend := compiled_for("lu", A)) is None:
        return blocked.invert(A, *factor(A, function))
    X = new(A, *A.shape)
    _run(backend, function, Form.JUDGED, 0, A, None, X)
    return X


def slogdet_results(A: Tensor) -> tuple[Tensor, Tensor]:
    return A.new_empty(A.shape[:-2]), A.new_empty(A.shape[:-2], dtype=A.dtype.to_real())


def slogdet(A: Tensor) -> tuple[Tensor, Tensor]:
    if (backend := compiled_for("lu", A)) is None:
        return det_blocked.slogdet(A)
    results = slogdet_results(A)
    # `slogdet_ex` marks the items that have no gradient.
    _run(
        backend,
        "slogdet",
        Form.JUDGED if len(A) > 1 or is_final() else 0,
        0,
        A,
        None,
        None,
        *results,
    )
    return results


def determinant(A: Tensor, cofactors: bool) -> Tensor:
    if len(A) == 1 and A.numel() > 0:
        return _ordinary(A, cofactors)
    return _of_any_rank(A, cofactors)


def _ordinary(A: Tensor, cofactors: bool) -> Tensor:
    """By partial pivoting, unless the pivots show that the rank or the scales need more care."""
    if backend := compiled_for("lu", A):
        value, X = A.new_empty(A.shape[:-2]), new(A, *A.shape) if cofactors else None
        # The transposes of the cofactors are a multiple of the inverse.
        backend.run(Kernel.LU, (A.mT if cofactors else A, None, X, value), info := new_info(A))
    else:
        value, X, info = det_blocked.with_inverse(A.mT if cofactors else A, cofactors)
    if X is not None:
        size = value[0].abs()
        info.masked_fill_((size < torch.finfo(A.dtype).tiny) | size.isinf(), Status.HARD)
        value = X.mul_(value[..., None, None])
    if not is_zero(info):
        second_pass(info, _of_any_rank, (A, cofactors), [value])
    return value


def _of_any_rank(A: Tensor, cofactors: bool) -> Tensor:
    if (backend := compiled_for("det", A)) is None:
        return det_blocked.determinant(A, cofactors)
    result = new(A, *A.shape) if cofactors else A.new_empty(A.shape[:-2])
    info = first_pass(backend, Kernel.DET, (A, None, result) if cofactors else (A, result))
    second_pass(info, det_blocked.determinant, (A, cofactors), [result])
    return result
