"""The rules of all operators but those of linear algebra. Importing a module enters its own."""

from . import (  # noqa: F401
    activations,
    arithmetic,
    backward,
    constant,
    copies,
    decomposed,
    elementary,
    gamma,
    grids,
    linear,
    losses,
    normalization,
    norms,
    piecewise,
    products,
    reductions,
    sampling,
    scattering,
    selections,
    special,
)
