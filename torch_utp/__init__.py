"""Taylor polynomials through QR and the symmetric eigendecomposition.

A polynomial is a tensor of shape ``(D, *batch, M, N)`` whose entry d is the coefficient of t**d.
"""

from . import _stored, linalg, return_types
from ._backends.report import TieWarning
from ._eigh import block_eigh, eigh, eigh_ex, eigh_pullback, eigvalsh, eigvalsh_ex
from ._functions import expm, invsqrtm, logm, polar, powm, spectral_projector, sqrtm
from ._jet import (
    Taylor,
    derivative,
    derivative_tensor,
    hessian,
    hvp,
    jet,
    laplacian,
    pullback,
    register_rule,
)
from ._lift import eigh_lift, qlift, qr_lift
from ._matmul import matmul
from ._polynomials import derivatives, evaluate, from_derivatives, taylor
from ._qr import qr, qr_ex, qr_pullback
from ._solvers import (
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
    "Taylor",
    "TieWarning",
    "block_eigh",
    "cholesky",
    "derivative",
    "derivative_tensor",
    "derivatives",
    "det",
    "eigh",
    "eigh_ex",
    "eigh_generalized",
    "eigh_lift",
    "eigh_pullback",
    "eigvalsh",
    "eigvalsh_ex",
    "evaluate",
    "expm",
    "from_derivatives",
    "hessian",
    "hvp",
    "inv",
    "invsqrtm",
    "jet",
    "laplacian",
    "linalg",
    "logm",
    "lstsq",
    "matmul",
    "null_space",
    "pinv",
    "polar",
    "powm",
    "pullback",
    "qlift",
    "qr",
    "qr_ex",
    "qr_lift",
    "qr_pivoted",
    "qr_pullback",
    "register_rule",
    "return_types",
    "slogdet",
    "solve",
    "solve_triangular",
    "spectral_projector",
    "sqrtm",
    "svd",
    "svdvals",
    "taylor",
]
__version__ = "0.1.0"

_stored.install(Taylor)
