"""Extending an orthogonal series.

Coefficient k of Qᴴ Q = I fixes only the Hermitian part of Q[0]ᴴ Q[k]. Taking the rest as zero gives

    Q[k] = −Q[0] (Q[1]ᴴ Q[k−1] + ... + Q[k−1]ᴴ Q[1]) / 2.
"""

import torch
from torch import Tensor

from ..._runtime import checks
from ..matmul.rules import product
from .known import gram_defect


def qlift(Q: Tensor, D: int) -> Tensor:
    """Extend Q to D coefficients so that ``Q(t)ᴴ Q(t) = I`` still holds.

    Args:
        Q: from 1 to D coefficients, of shape ``(d, *batch, M, N)``, with orthonormal columns.

    Raises:
        torch.linalg.LinAlgError: the columns of Q are not orthonormal.
    """
    Q = checks.series("qlift", "Q", Q)
    D = checks.count("qlift", "D", D, 1)
    checks.low_order("qlift", "D", D, checks.MAX_ORDER + 1)
    if Q.shape[0] > D:
        raise ValueError(
            f"qlift: Q of shape {tuple(Q.shape)} already has more than D = {D} coefficients. "
            f"To shorten it, take Q[:{D}]."
        )
    if Q.shape[-2] < Q.shape[-1]:
        raise ValueError(
            f"qlift: Q of shape {tuple(Q.shape)} is wide, so its columns cannot be orthonormal. "
            "For orthonormal rows call qlift(Q.mH, D).mH."
        )
    extended, overlap = Q, gram_defect("qlift", "Q", Q, 1)
    for k in range(Q.shape[0], D):
        if k > Q.shape[0]:
            # The earlier coefficients as a batch of plain matrices.
            inner = extended[1:].unsqueeze(0)
            overlap = product(inner.mH, inner.flip(1)).sum(1)
        extended = torch.cat([extended, -0.5 * product(Q[:1], overlap)])
    return extended.clone() if extended is Q else extended
