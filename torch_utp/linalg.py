"""The factorizations and matrix functions on ordinary tensors of shape ``(*batch, M, N)``."""

from ._linalg import lenient as _lenient
from ._linalg.cholesky import api as _cholesky
from ._linalg.eigh import api as _eigh
from ._linalg.functions import api as _functions
from ._linalg.lu import api as _lu
from ._linalg.one_coefficient import on_ordinary_tensors as _ordinary
from ._linalg.qr import api as _qr
from ._linalg.rank import api as _rank
from ._linalg.spectral import api as _spectral
from ._linalg.svd import api as _svd

cholesky = _ordinary(_cholesky.cholesky)
cholesky_ex = _ordinary(_lenient.cholesky_ex)
det = _ordinary(_lu.det)
eigh = _ordinary(_eigh.eigh)
eigh_ex = _ordinary(_eigh.eigh_ex)
eigh_generalized = _ordinary(_eigh.eigh_generalized)
eigh_generalized_ex = _ordinary(_lenient.eigh_generalized_ex)
eigvalsh = _ordinary(_eigh.eigvalsh)
eigvalsh_ex = _ordinary(_eigh.eigvalsh_ex)
expm = _ordinary(_functions.expm)
expm_ex = _ordinary(_lenient.expm_ex)
funm = _ordinary(_spectral.funm)
inv = _ordinary(_lu.inv)
inv_ex = _ordinary(_lenient.inv_ex)
invsqrtm = _ordinary(_functions.invsqrtm)
invsqrtm_ex = _ordinary(_lenient.invsqrtm_ex)
logm = _ordinary(_functions.logm)
logm_ex = _ordinary(_lenient.logm_ex)
low_rank = _ordinary(_spectral.low_rank)
lstsq = _ordinary(_rank.lstsq, vectors=True)
lstsq_ex = _ordinary(_lenient.lstsq_ex, vectors=True)
nearest_rotation = _ordinary(_spectral.nearest_rotation)
null_space = _ordinary(_rank.null_space)
null_space_ex = _ordinary(_lenient.null_space_ex)
pinv = _ordinary(_rank.pinv)
pinv_ex = _ordinary(_lenient.pinv_ex)
polar = _ordinary(_functions.polar)
polar_ex = _ordinary(_lenient.polar_ex)
powm = _ordinary(_functions.powm)
powm_ex = _ordinary(_lenient.powm_ex)
qr = _ordinary(_qr.qr)
qr_ex = _ordinary(_qr.qr_ex)
qr_pivoted = _ordinary(_rank.qr_pivoted)
qr_pivoted_ex = _ordinary(_lenient.qr_pivoted_ex)
slogdet = _ordinary(_lu.slogdet)
slogdet_ex = _ordinary(_lenient.slogdet_ex)
solve = _ordinary(_lu.solve, vectors=True)
solve_ex = _ordinary(_lenient.solve_ex, vectors=True)
solve_triangular = _ordinary(_lu.solve_triangular)
solve_triangular_ex = _ordinary(_lenient.solve_triangular_ex)
spectral_projector = _ordinary(_functions.spectral_projector)
spectral_projector_ex = _ordinary(_lenient.spectral_projector_ex)
sqrtm = _ordinary(_functions.sqrtm)
sqrtm_ex = _ordinary(_lenient.sqrtm_ex)
svd = _ordinary(_svd.svd)
svd_ex = _ordinary(_lenient.svd_ex)
svd_funm = _ordinary(_spectral.svd_funm)
svdvals = _ordinary(_svd.svdvals)
svdvals_ex = _ordinary(_lenient.svdvals_ex)

__all__ = [
    "cholesky",
    "cholesky_ex",
    "det",
    "eigh",
    "eigh_ex",
    "eigh_generalized",
    "eigh_generalized_ex",
    "eigvalsh",
    "eigvalsh_ex",
    "expm",
    "expm_ex",
    "funm",
    "inv",
    "inv_ex",
    "invsqrtm",
    "invsqrtm_ex",
    "logm",
    "logm_ex",
    "low_rank",
    "lstsq",
    "lstsq_ex",
    "nearest_rotation",
    "null_space",
    "null_space_ex",
    "pinv",
    "pinv_ex",
    "polar",
    "polar_ex",
    "powm",
    "powm_ex",
    "qr",
    "qr_ex",
    "qr_pivoted",
    "qr_pivoted_ex",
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
]
