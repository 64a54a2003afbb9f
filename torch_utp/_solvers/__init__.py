"""Linear systems, determinants, the SVD and rank-revealing factorizations of matrix polynomials."""

from .definite import cholesky, eigh_generalized
from .determinants import det, slogdet
from .least_squares import lstsq
from .pivoted import null_space, qr_pivoted
from .pseudoinverse import pinv
from .singular_values import svd, svdvals
from .systems import inv, solve, solve_triangular

__all__ = [
    "cholesky",
    "det",
    "eigh_generalized",
    "inv",
    "lstsq",
    "null_space",
    "pinv",
    "qr_pivoted",
    "slogdet",
    "solve",
    "solve_triangular",
    "svd",
    "svdvals",
]
