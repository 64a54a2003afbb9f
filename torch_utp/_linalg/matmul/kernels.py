"""What the product computes: allocate the result, and let a backend fill it."""

from torch import Tensor

from ..._runtime.backends.choice import compiled_for
from ..._runtime.batches import merged
from ..._runtime.codes import Flipped
from ..._runtime.memory import new
from . import blocked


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
    if backend := compiled_for("matmul", A, B.shape[-1]):
        backend.matmul(A, B, C, flipped)
    else:
        blocked.matmul(merged(A), merged(B), merged(C), flipped)
    return C


def mm(A: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
    """`torch.bmm` on the fastest backend. ``out`` is contiguous, and apart from A and B."""
    if out is None:
        out = new(A, *A.shape[:-1], B.shape[-1])
    multiply_into(out[None], A[None], B[None], Flipped.NONE)
    return out
