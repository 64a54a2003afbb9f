"""The rules that decide rank, ties and signs. csrc/core/thresholds.h holds the same constants."""

import math

import torch
from torch import Tensor

# A tie of m values is up to TIE_ROUNDINGS + 2 √m roundings wide, as measured on rotated matrices.
TIE_ROUNDINGS = 12
# The roundings by which a tie on trial may raise a residual.
TRIAL_ROUNDINGS = 8


def _double(dtype: torch.dtype) -> bool:
    return dtype in (torch.float64, torch.complex128)


def is_unsymmetric(sizes: Tensor, skew: Tensor) -> Tensor:
    """The finite items in which some |A − Aᴴ| is too large for rounding to explain.

    The arguments hold the largest entry of each coefficient's Hermitian and skew-Hermitian part.
    The limit leaves room for an inverse or a difference that has lost a few digits.
    """
    sizes, limit = sizes.cummax(0).values, 2.0**-32 if _double(sizes.dtype) else 2.0**-13
    return (2 * skew > limit * sizes).any(0) & sizes[-1].isfinite()


def near_rtol(dtype: torch.dtype) -> float:
    """The relative gap up to which a tie is considered, and which ties later coefficients.

    Dividing by a gap g leaves errors near (eps/g)² in the eigenvalue coefficients, and ignoring it
    leaves errors near g. The two meet at eps^(2/3).
    """
    return 2.0**-35 if _double(dtype) else 2.0**-15


def gap_rtol(dtype: torch.dtype, count: int) -> float:
    """The relative width that rounding gives a tie of ``count`` values."""
    return torch.finfo(dtype).eps * (TIE_ROUNDINGS + 2 * math.sqrt(count))


def isolation(dtype: torch.dtype, D: int) -> float:
    """How many times its width a tie must be away from the other values.

    With one coefficient, dividing inside a run that falls short of this costs a function of its
    subspace at most half the digits. A series divides again at each order, and so ties sooner.
    """
    return 32 if D > 1 else 2.0**26 if _double(dtype) else 2.0**12


def tie_margin(dtype: torch.dtype) -> float:
    """About eps^(-1/4): how far a gap must exceed one ignored earlier, to be divided by."""
    return 2.0**13 if _double(dtype) else 2.0**6


def noise_share(dtype: torch.dtype) -> float:
    """About eps^(1/6): the weight of terms that reach a block through rounding alone."""
    return 2.0**-9 if _double(dtype) else 2.0**-4


def rank_rtol(dtype: torch.dtype, rows: int) -> float:
    """Unit columns count as dependent once the inverse of their R reaches 1/rank_rtol.

    Rounding errors in a column's sums grow like the root of its length if they are random, and in
    proportion to it if the entries are all alike.
    """
    return torch.finfo(dtype).eps * (4 + math.sqrt(rows) + rows / 64)


def leading_rows(V0: Tensor) -> Tensor:
    """For each column, the first row whose entry is largest in magnitude, up to rounding."""
    size = V0.detach().abs()
    below = size < (1 - near_rtol(V0.dtype)) * size.amax(-2, keepdim=True)
    return torch.where(below, V0.shape[-2], _rows(V0)).amin(-2, keepdim=True)


def leading_entries(V0: Tensor) -> Tensor:
    """True in the `leading_rows`."""
    return (
        torch.zeros_like(V0, dtype=torch.bool)
        if V0.shape[-2] == 0
        else _rows(V0) == leading_rows(V0)
    )


def _rows(X: Tensor) -> Tensor:
    return torch.arange(X.shape[-2], dtype=torch.int32, device=X.device).unsqueeze(-1)
