"""The rules of linear algebra. Importing a module enters its own."""

from . import factorizations, own_linalg, solvers, spectral  # noqa: F401
