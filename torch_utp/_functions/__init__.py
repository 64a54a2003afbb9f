"""Matrix functions that are smooth through repeated eigenvalues and singular values."""

from .public import expm, invsqrtm, logm, polar, powm, spectral_projector, sqrtm

__all__ = ["expm", "invsqrtm", "logm", "polar", "powm", "spectral_projector", "sqrtm"]
