"""The recurrences on torch's GEMM and LAPACK: for large matrices, complex dtypes and any device."""

from .eigh import block_eigh, eigh
from .eigh_pullback import eigh_backward, resolve
from .matmul import matmul
from .qr import qr, qr_pullback, upper_inverse

__all__ = [
    "block_eigh",
    "eigh",
    "eigh_backward",
    "matmul",
    "qr",
    "qr_pullback",
    "resolve",
    "upper_inverse",
]
