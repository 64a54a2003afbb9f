"""The rules of linear algebra. Importing a module enters its own."""

from . import (  # noqa: F401
    eigenvalues,
    elimination,
    factorizations,
    own_linalg,
    parts,
    reflectors,
    solvers,
    spectral,
)
