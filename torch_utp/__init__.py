"""Taylor polynomials through QR and the symmetric eigendecomposition."""

from ._jet import *  # noqa: F403
