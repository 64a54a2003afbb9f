"""The rules of linear algebra. Importing a module enters its own."""

from . import eigenvalues, elimination, factorizations, own_linalg, reflectors, solvers, spectral  # noqa: F401
