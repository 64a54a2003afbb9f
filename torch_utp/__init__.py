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
from ._linalg.lenient import (
    cholesky_ex,
    eigh_generalized_ex,
    expm_ex,
    inv_ex,
    invsqrtm_ex,
    logm_ex,
    lstsq_ex,
    null_space_ex,
    pinv_ex,
    polar_ex,
    powm_ex,
    qr_pivoted_ex,
    slogdet_ex,
    solve_ex,
    solve_triangular_ex,
    spectral_projector_ex,
    sqrtm_ex,
    svd_ex,
    svdvals_ex,
)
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
from ._programs.capturing import capture
from ._programs.drivers import derivative, derivative_tensor, hessian, hvp, laplacian
from ._programs.safe import tie_safe
from ._programs.transform import jet, pullback
from ._runtime.report import TieWarning

__all__ = [
    "Taylor",
    "TieWarning",
    "accelerate",
    "block_eigh",
    "capture",
    "cholesky",
    "cholesky_ex",
    "derivative",
    "derivative_tensor",
    "derivatives",
    "det",
    "eigh",
    "eigh_ex",
    "eigh_generalized",
    "eigh_generalized_ex",
    "eigh_lift",
    "eigh_pullback",
    "eigvalsh",
    "eigvalsh_ex",
    "evaluate",
    "expm",
    "expm_ex",
    "from_derivatives",
    "funm",
    "hessian",
    "hvp",
    "inv",
    "inv_ex",
    "invsqrtm",
    "invsqrtm_ex",
    "jet",
    "laplacian",
    "linalg",
    "logm",
    "logm_ex",
    "low_rank",
    "lstsq",
    "lstsq_ex",
    "matmul",
    "nearest_rotation",
    "null_space",
    "null_space_ex",
    "pinv",
    "pinv_ex",
    "polar",
    "polar_ex",
    "powm",
    "powm_ex",
    "pullback",
    "qlift",
    "qr",
    "qr_ex",
    "qr_lift",
    "qr_pivoted",
    "qr_pivoted_ex",
    "qr_pullback",
    "register_rule",
    "return_types",
    "slogdet",
    "slogdet_ex",
    "solve",
    "solve_ex",
    "solve_triangular",
    "solve_triangular_ex",
    "spectral_projector",
    "spectral_projector_ex",
    "sqrtm",
    "sqrtm_ex",
    "svd",
    "svd_ex",
    "svd_funm",
    "svdvals",
    "svdvals_ex",
    "taylor",
    "tie_safe",
]
__version__ = "0.2.0"

_stored.install(Taylor)
