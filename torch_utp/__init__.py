"""Taylor polynomials through QR and the symmetric eigendecomposition.

A polynomial is a tensor of shape ``(D, *batch, M, N)`` whose entry d is the coefficient of t**d.
"""

from . import _stored, linalg, return_types
from ._engine.table import register_rule
from ._engine.value import Taylor
from ._linalg.cholesky.api import cholesky
from ._linalg.eigh.api import (
    block_eigh,
    eigh,
    eigh_ex,
    eigh_generalized,
    eigh_pullback,
    eigvalsh,
    eigvalsh_ex,
)
from ._linalg.eigh.lift import eigh_lift
from ._linalg.functions.api import expm, invsqrtm, logm, polar, powm, spectral_projector, sqrtm
from ._linalg.lu.api import det, inv, slogdet, solve, solve_triangular
from ._linalg.matmul.api import matmul
from ._linalg.polynomials import derivatives, evaluate, from_derivatives, taylor
from ._linalg.qr.api import qr, qr_ex, qr_pullback
from ._linalg.qr.lift import qr_lift
from ._linalg.qr.orthogonal import qlift
from ._linalg.rank.api import lstsq, null_space, pinv, qr_pivoted
from ._linalg.spectral.api import funm, low_rank, nearest_rotation, svd_funm
from ._linalg.svd.api import svd, svdvals
from ._programs.acceleration.api import accelerate
from ._programs.drivers import derivative, derivative_tensor, hessian, hvp, laplacian
from ._programs.safe import tie_safe
from ._programs.transform import jet, pullback
from ._runtime.report import TieWarning

__all__ = [
    "Taylor",
    "TieWarning",
    "accelerate",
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
    "funm",
    "hessian",
    "hvp",
    "inv",
    "invsqrtm",
    "jet",
    "laplacian",
    "linalg",
    "logm",
    "low_rank",
    "lstsq",
    "matmul",
    "nearest_rotation",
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
    "svd_funm",
    "svdvals",
    "taylor",
    "tie_safe",
]
__version__ = "0.1.0"

_stored.install(Taylor)
