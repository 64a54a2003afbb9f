"""Taylor mode for whole PyTorch programs."""

from .._runtime.compatibility import JET
from .._runtime.torch_private import is_tested
from . import probes  # noqa: F401  (it registers them)

try:
    from .._engine import rules as _general  # noqa: F401  (these fill the table)
    from . import rules, shortcuts  # noqa: F401
except Exception as _error:  # what a later torch has changed here concerns only jet
    if is_tested():
        raise
    JET.fail(f"loading the rules raised {type(_error).__name__}", _error)
