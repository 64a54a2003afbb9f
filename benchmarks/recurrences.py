"""The baseline: the O(D²) recurrences as an expert would write them in batched array code.

They assume full rank and distinct eigenvalues, and check nothing. ``xp`` is torch or jax.numpy.
"""

from collections.abc import Callable
from typing import Any

import torch


def qr(A: Any, xp: Any = torch, solve_upper: Callable[[Any, Any], Any] | None = None) -> Any:
    first_Q, first_R = xp.linalg.qr(A[0])
    if solve_upper is None:
        eye = torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)
        inverse = torch.linalg.solve_triangular(first_R, eye, upper=True)
    else:
        inverse = solve_upper(
            first_R, xp.broadcast_to(xp.eye(A.shape[-1], dtype=A.dtype), first_R.shape)
        )
    Qs, Rs = [first_Q], [first_R]
    for order in range(1, len(A)):
        residual = A[order]
        for low in range(1, order):
            residual = residual - Qs[low] @ Rs[order - low]
        scaled = residual @ inverse
        # Half of the Gram sum is enough, since the other half is its transpose.
        half = first_Q.mT @ scaled
        for low in range(1, order // 2 + 1):
            gram = Qs[low].mT @ Qs[order - low]
            half = half + (0.5 * gram if 2 * low == order else gram)
        upper = xp.triu(half) + xp.tril(half, -1).mT
        Qs.append(scaled - first_Q @ upper)
        Rs.append(upper @ first_R)
    return xp.stack(Qs), xp.stack(Rs)


def eigh(A: Any, xp: Any = torch) -> Any:
    values, basis = xp.linalg.eigh(A[0])
    eye = xp.eye(A.shape[-1], dtype=A.dtype, **({"device": A.device} if xp is torch else {}))
    inverse_gaps = (1 - eye) / (values[..., None, :] - values[..., None] + eye)
    ws, rotated, turns = [values], {}, {}
    for order in range(1, len(A)):
        coupling = rotated[order] = basis.mT @ A[order] @ basis
        stretch = xp.zeros_like(values)
        for low in range(1, order):
            turn = turns[order - low]
            coupling = coupling + rotated[low] @ turn - turn * ws[low][..., None, :]
            stretch = stretch + (turns[low] * turn).sum(-2)
        ws.append(xp.diagonal(coupling, 0, -2, -1))
        turns[order] = coupling * inverse_gaps - eye * (0.5 * stretch)[..., None, :]
    return xp.stack(ws), xp.stack([basis, *(basis @ turn for turn in turns.values())])
