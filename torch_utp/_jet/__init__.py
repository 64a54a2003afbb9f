"""Taylor mode for whole PyTorch programs."""

from . import functions, rules  # noqa: F401  (they connect Taylor to torch, and fill the table)
from .drivers import derivative, derivative_tensor, hessian, hvp, laplacian
from .table import register_rule
from .transform import jet, pullback
from .value import Taylor

__all__ = [
    "Taylor",
    "derivative",
    "derivative_tensor",
    "hessian",
    "hvp",
    "jet",
    "laplacian",
    "pullback",
    "register_rule",
]
