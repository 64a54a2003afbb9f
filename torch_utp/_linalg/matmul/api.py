"""The product of matrix polynomials."""

from torch import Tensor

from ..._runtime import checks
from .rules import product


def matmul(A: Tensor, B: Tensor) -> Tensor:
    """The coefficients of ``A(t) @ B(t)``. The last two axes are the matrices."""
    left, right = checks.operands("matmul", A=A, B=B)
    if A.shape[-1] != B.shape[-2]:
        raise ValueError(
            f"matmul: A of shape {tuple(A.shape)} has {A.shape[-1]} columns, but B of shape "
            f"{tuple(B.shape)} has {B.shape[-2]} rows. Pass a vector as a column, B[..., None]."
        )
    return product(left, right)
