"""The argument ``out`` of torch's functions."""

from typing import Any

import torch
from torch import Tensor

from .report import warn


def written_to(function: str, out: Any, results: Any) -> Any:
    """Copy the results into ``out``, a tensor or a sequence of them, and return those tensors."""
    single = isinstance(results, Tensor)
    found, given = ([results], [out]) if single else (results, out)
    if not (
        isinstance(given, tuple | list)
        and len(given) == len(found)
        and all(isinstance(X, Tensor) for X in given)
    ):
        wanted = "a tensor" if single else f"a tuple of {len(found)} tensors"
        raise TypeError(f"{function}: out must be {wanted}, got {type(out).__name__}.")
    for X, Y in zip(given, found, strict=True):
        if Y.requires_grad or (X.requires_grad and torch.is_grad_enabled()):
            raise RuntimeError(
                f"{function}: out= does not support automatic differentiation, but an argument "
                "requires grad. Leave it out, or call under torch.no_grad()."
            )
        if X.device != Y.device or not torch.can_cast(Y.dtype, X.dtype):
            raise RuntimeError(
                f"{function}: a result is {Y.dtype} on {Y.device}, which its tensor in out, "
                f"{X.dtype} on {X.device}, cannot hold. Pass one of that dtype and device."
            )
    for X, Y in zip(given, found, strict=True):
        if X.shape != Y.shape:
            if X.numel() > 0:
                warn(
                    f"{function}: a tensor of shape {tuple(X.shape)} in out was resized to "
                    f"{tuple(Y.shape)}. Pass one of that shape, or an empty one."
                )
            X.resize_(Y.shape)
        X.copy_(Y)
    return out if single else type(results)(*given)
