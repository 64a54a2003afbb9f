"""Taylor mode for whole PyTorch programs."""

from .._compatibility import JET
from .._torch_private import is_tested
from . import functions, probes  # noqa: F401  (they connect Taylor to torch, and check that)
from .drivers import derivative, derivative_tensor, hessian, hvp, laplacian
from .table import register_rule
from .transform import jet, pullback
from .value import Taylor

try:
    from . import rules  # noqa: F401  (it fills the table)
except Exception as _error:  # what a later torch has changed here concerns only jet
    if is_tested():
        raise
    JET.fail(f"loading the rules raised {type(_error).__name__}", _error)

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
