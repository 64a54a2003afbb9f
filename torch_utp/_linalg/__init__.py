"""Linear algebra on matrix polynomials, with a folder for each topic."""

from . import probes  # noqa: F401  (it registers them)
