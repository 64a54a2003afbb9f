"""What an operator does when its device turns out to lack a kernel."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from . import deferral
from .backends.cuda import Withdrawn


def with_second_try(compute: Callable[..., Any]) -> Callable[..., Any]:
    """``compute``, which modifies no argument, and so may simply run again."""

    def call(X: Tensor, *rest: Any) -> Any:
        try:
            return compute(X, *rest)
        except Withdrawn:
            deferral.abandon()
            return compute(X, *rest)
        except NotImplementedError:
            # MPS has no geqrf, eigh or svd, and shares its memory with the CPU.
            if not X.is_mps:
                raise
        results = compute(*(Y.cpu() if isinstance(Y, Tensor) else Y for Y in (X, *rest)))
        if isinstance(results, Tensor):
            return results.to(X.device)
        return tuple(Y.to(X.device) for Y in results)

    return call
