"""The built-in rules. Importing a module enters its rules in the table."""

from . import (  # noqa: F401
    activations,
    arithmetic,
    constant,
    decomposed,
    elementary,
    factorizations,
    gamma,
    grids,
    linear,
    losses,
    normalization,
    norms,
    own_linalg,
    piecewise,
    products,
    reductions,
    solvers,
)
