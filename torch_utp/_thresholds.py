"""The rules that decide rank, ties and signs. csrc/core/thresholds.h holds the same constants."""

import math

import torch
from torch import Tensor


def is_unsymmetric(sizes: Tensor, skew: Tensor) -> Tensor:
    """The finite items in which some |A − Aᴴ| exceeds 1% of the largest entry up to that order.

    The arguments hold the largest entry of each coefficient's Hermitian and skew-Hermitian part.
    """
    sizes = sizes.cummax(0).values
    return (2 * skew > 1e-2 * sizes).any(0) & sizes[-1].isfinite()


def tie_rtol(dtype: torch.dtype) -> float:
    """The default relative gap up to which eigenvalues are tied.

    Dividing by a gap g leaves errors near (eps/g)² in the eigenvalue coefficients, and ignoring it
    leaves errors near g. The two meet at eps^(2/3).
    """
    return 2.0**-35 if dtype in (torch.float64, torch.complex128) else 2.0**-15


def tie_margin(dtype: torch.dtype) -> float:
    """About eps^(-1/4): how far a gap must exceed one ignored earlier, to be divided by."""
    return 2.0**13 if dtype in (torch.float64, torch.complex128) else 2.0**6


def noise_share(dtype: torch.dtype) -> float:
    """About eps^(1/6): the weight of terms that reach a block through rounding alone."""
    return 2.0**-9 if dtype in (torch.float64, torch.complex128) else 2.0**-4


def rank_rtol(dtype: torch.dtype, rows: int) -> float:
    """Unit columns count as dependent once the inverse of their R reaches 1/rank_rtol.

    Rounding errors in a column's sums grow like the root of its length if they are random, and in
    proportion to it if the entries are all alike.
    """
    return torch.finfo(dtype).eps * (4 + math.sqrt(rows) + rows / 64)


def block_labels(w0: Tensor, threshold: Tensor) -> Tensor:
    """Number the runs of ascending values whose neighbours are within ``threshold``."""
    apart = ~(w0.diff(dim=-1) <= threshold.unsqueeze(-1))
    return torch.cat([torch.zeros_like(w0[..., :1], dtype=torch.int64), apart.cumsum(-1)], -1)


def tie_mask(w0: Tensor, rtol: float) -> Tensor:
    """True at (i, j) where eigenvalues i and j of coefficient 0 share a block, as for i = j."""
    w0, order = w0.detach().sort(dim=-1)
    largest = torch.maximum(w0[..., :1].abs(), w0[..., -1:].abs()).sum(-1)
    labels = block_labels(w0, rtol * largest).gather(-1, order.argsort(dim=-1))
    return labels.unsqueeze(-1) == labels.unsqueeze(-2)


def leading_rows(V0: Tensor) -> Tensor:
    """For each column, the first row whose entry is largest in magnitude, up to rounding."""
    size = V0.detach().abs()
    below = size < (1 - tie_rtol(V0.dtype)) * size.amax(-2, keepdim=True)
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
