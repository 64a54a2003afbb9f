"""The factorizations and matrix functions on ordinary tensors of shape ``(*batch, M, N)``."""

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
det = _ordinary(_lu.det)
eigh = _ordinary(_eigh.eigh)
eigh_generalized = _ordinary(_eigh.eigh_generalized)
eigvalsh = _ordinary(_eigh.eigvalsh)
expm = _ordinary(_functions.expm)
funm = _ordinary(_spectral.funm)
inv = _ordinary(_lu.inv)
invsqrtm = _ordinary(_functions.invsqrtm)
logm = _ordinary(_functions.logm)
low_rank = _ordinary(_spectral.low_rank)
lstsq = _ordinary(_rank.lstsq, vectors=True)
nearest_rotation = _ordinary(_spectral.nearest_rotation)
null_space = _ordinary(_rank.null_space)
pinv = _ordinary(_rank.pinv)
polar = _ordinary(_functions.polar)
powm = _ordinary(_functions.powm)
qr = _ordinary(_qr.qr)
qr_pivoted = _ordinary(_rank.qr_pivoted)
slogdet = _ordinary(_lu.slogdet)
solve = _ordinary(_lu.solve, vectors=True)
solve_triangular = _ordinary(_lu.solve_triangular)
spectral_projector = _ordinary(_functions.spectral_projector)
sqrtm = _ordinary(_functions.sqrtm)
svd = _ordinary(_svd.svd)
svd_funm = _ordinary(_spectral.svd_funm)
svdvals = _ordinary(_svd.svdvals)

__all__ = [
    "cholesky",
    "det",
    "eigh",
    "eigh_generalized",
    "eigvalsh",
    "expm",
    "funm",
    "inv",
    "invsqrtm",
    "logm",
    "low_rank",
    "lstsq",
    "nearest_rotation",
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
    "svd_funm",
    "svdvals",
]
