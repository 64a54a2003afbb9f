"""Where an operator's `compute` runs, if not simply on the device of its arguments."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .backends.cuda import Withdrawn


def off_the_cpu(compute: Callable[..., Any], X: Tensor, *rest: Any) -> Any:
    """``compute(X, *rest)``, for an X on an accelerator."""
    if X.is_mps:
        # MPS lacks geqrf, eigh, svd and float64, and shares its memory with the CPU.
        results = compute(*(Y.cpu() if isinstance(Y, Tensor) else Y for Y in (X, *rest)))
        if isinstance(results, Tensor):
            return results.to(X.device)
        return tuple(Y.to(X.device) for Y in results)
    try:
        return compute(X, *rest)
    except Withdrawn:
        return compute(X, *rest)
