"""The factorizations and matrix functions on ordinary tensors of shape ``(*batch, M, N)``."""

from ._functions.plain import expm, invsqrtm, logm, polar, powm, spectral_projector, sqrtm
from ._plain import eigh, eigvalsh, qr
from ._solvers.plain import (
    cholesky,
    det,
    eigh_generalized,
    inv,
    lstsq,
    null_space,
    pinv,
    qr_pivoted,
    slogdet,
    solve,
    solve_triangular,
    svd,
    svdvals,
)

__all__ = [
    "cholesky",
    "det",
    "eigh",
    "eigh_generalized",
    "eigvalsh",
    "expm",
    "inv",
    "invsqrtm",
    "logm",
    "lstsq",
    "null_space",
    "pinv",
    "polar",
    "powm",
    "qr",
    "qr_pivoted",
    "slogdet",
    "solve",
    "solve_triangular",
    "spectral_projector",
    "sqrtm",
    "svd",
    "svdvals",
]
