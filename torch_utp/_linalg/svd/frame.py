"""The SVD of coefficient 0, its blocks of tied singular values, and the step that lifts it.

This is the symmetric embedding [[0, A], [Aᴴ, 0]] with its structure kept. Each order asks for

    X Σ − A[0] Y = F,    Y Σ − A[0]ᴴ X = G.

In the singular bases of A[0], entry (i, j) of X ± Y is that of F ± G divided by σⱼ ∓ σᵢ. The part
of X outside the range of a tall U[0] is that of F divided by σⱼ. Inside a block the entries are
given, so nothing is divided by the gap between σ and its own mirror image −σ.
"""

import torch
from torch import Tensor

from ..._runtime.thresholds import rank_rtol
from ..eigh import ties
from ..matmul.kernels import mm

# The label of the block of vanishing singular values, which leave their left vectors open.
ZERO = -1


def ascending(s: Tensor) -> Tensor:
    """Descending columns in the order of `ties`, behind a zero with which values may be tied."""
    return torch.nn.functional.pad(s.flip(-1), (1, 0))


def rounding(U: Tensor, s: Tensor, V: Tensor) -> Tensor:
    return ascending(torch.minimum(ties.rounding(s, U), ties.rounding(s, V)))


def links_within(s: Tensor, rows: int, rtol: float) -> Tensor:
    """The links for a given rtol. A single value vanishes only if it is zero but for rounding."""
    links = ties.within(ascending(s), rtol)
    single = ~links[:, 1:2].any(-1)
    links[:, 0] &= ~single | (s[:, -1] <= 8 * rank_rtol(s.dtype, rows) * s[:, 0])
    return links


def label(links: Tensor, smooth_zero: bool) -> Tensor:
    """Number the runs of tied singular values.

    A single zero of a real square matrix is a ``smooth_zero``, and not ZERO: its vectors are
    smooth, and its value passes through zero with a change of sign.
    """
    labels = ties.labels(links[:, 1:].flip(-1))
    zero = links[:, :1] & links[:, 1:2].any(-1, keepdim=True) if smooth_zero else links[:, :1]
    return labels.masked_fill_((labels == labels[:, -1:]) & zero, ZERO)


class Frame:
    """The factors of matrices ``(items, M, N)`` with M ≥ N, and the labels of their columns."""

    def __init__(self, U: Tensor, s: Tensor, V: Tensor, labels: Tensor) -> None:
        self.U, self.s, self.V, self.labels = U, s, V, labels
        self.tied = labels.unsqueeze(-1) == labels.unsqueeze(-2)
        self.tall = U.shape[-2] > U.shape[-1]
        self.gaps = (2 * (s.unsqueeze(-2) - s.unsqueeze(-1))).masked_fill_(self.tied, 1)
        self.sums = (2 * (s.unsqueeze(-2) + s.unsqueeze(-1))).masked_fill_(self.tied, 1)

    def overlap(self, X: Tensor, Y: Tensor) -> Tensor:
        """The sum of X[k]ᴴ Y[k] over the first axis."""
        return mm(X.mH, Y).sum(0)

    def step(self, F: Tensor, G: Tensor, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """X, Y and Uᴴ F. Inside the blocks, Uᴴ X is x and Vᴴ Y is y."""
        f, g = mm(self.U.mH, F), mm(self.V.mH, G)
        plus, minus = (f + g).div_(self.gaps), (f - g).div_(self.sums)
        X = mm(self.U, torch.where(self.tied, x, plus + minus))
        if self.tall:
            outside = F - mm(self.U, f)
            outside -= mm(self.U, mm(self.U.mH, outside))
            zero = (self.labels == ZERO).unsqueeze(-2)
            X.add_(outside.div_(self.s.unsqueeze(-2)).masked_fill_(zero, 0))
        return X, mm(self.V, torch.where(self.tied, y, plus - minus)), f
