"""Evenly spaced points between ends that vary, and Vandermonde matrices."""

from typing import Any

import torch
from torch import Tensor

from ..table import rule_for


@rule_for("linspace")
def _linspace(
    start: Any,
    end: Any,
    steps: int,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | None = None,
    **_: object,
) -> Tensor:
    ends = [x for x in (start, end) if isinstance(x, Tensor)]
    if any(x.ndim for x in ends):
        raise RuntimeError("The start and end of linspace and logspace must have no dimensions.")
    # As in torch, the ends decide only whether the result is complex.
    kind = 0j if torch.result_type(start, end).is_complex else 0.0
    dtype = torch.linspace(kind, kind, 1, dtype=dtype).dtype
    precise = torch.promote_types(dtype, torch.result_type(start, end)).to_real()
    share = torch.linspace(0, 1, steps, dtype=precise, device=ends[0].device)
    return (start * (1 - share) + end * share).to(device=device, dtype=dtype)


@rule_for("logspace")
def _logspace(
    start: Any,
    end: Any,
    steps: int,
    base: float = 10.0,
    *,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> Tensor:
    inexact = dtype is None or dtype.is_floating_point or dtype.is_complex
    powers = base ** _linspace(start, end, steps, dtype=dtype if inexact else None, **options)
    return powers.to(dtype or powers.dtype)


@rule_for("vander")
def _vander(x: Tensor, N: int | None = None, increasing: bool = False) -> Tensor:
    if x.ndim != 1 or (N is not None and N < 0):
        raise RuntimeError("vander needs a tensor of one dimension, and an N that is not negative.")
    N = len(x) if N is None else N
    powers = torch.linalg.vander(x, N=max(N, 2))[:, :N]
    return powers if increasing else powers.flip(1)
