"""One Newton-Hensel step for the QR decomposition.

Write the factors as Q + ΔQ tᴰ and R + ΔR tᴰ. Products of two corrections start at t²ᴰ, so the next
E ≤ D coefficients solve linear equations, in arithmetic on series of E coefficients:

    ΔQ R + Q ΔR = F,    Qᴴ ΔQ + ΔQᴴ Q = −G,    where A − Q R = F tᴰ and Qᴴ Q − I = G tᴰ.

With W = F R⁻¹ and the upper triangular U = ΔR R⁻¹, the first gives Qᴴ W = Qᴴ ΔQ + U. Adding the
adjoint and using the second leaves

    U = fold(Qᴴ W + G / 2),    ΔR = U R,    ΔQ = W − Q U.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import checks
from ..._runtime.guard import unless
from ..._series.symmetry import fold
from ...return_types import QR
from ..matmul.rules import product
from .complement import complement, orthonormal
from .known import column_sizes, gram_defect, step, violated
from .orthogonal import qlift
from .triangular import upper_inverse


def qr_lift(A: Tensor, Q: Tensor, R: Tensor) -> QR:
    """Extend the factors of ``A[:D]`` to those of A, in one Newton-Hensel step.

    The results begin with Q and R, and so continue their signs. Only the upper triangle of R is
    read.

    Args:
        A: D + E coefficients, for any 1 ≤ E ≤ D, of shape ``(D + E, *batch, M, N)``.
        Q, R: D coefficients each, in the shapes of `qr` in "reduced" or "complete" mode.

    Raises:
        torch.linalg.LinAlgError: Q and R are not factors of ``A[:D]``, or the first min(M, N)
            columns of some ``A[0]`` are numerically dependent.
    """
    A, Q, R = _arguments(A, Q, R)
    D, E = step("qr_lift", A, Q=Q, R=R)
    M, N = A.shape[-2:]
    K, R = min(M, N), R.triu()
    residual = A - product(_series.pad(Q, E), _series.pad(R, E))
    sizes = _series.multiply(column_sizes(Q).sum(-1, keepdim=True) / Q.shape[-1], column_sizes(R))
    G = gram_defect("qr_lift", "Q", Q, E)[..., :K, :K]
    F = unless(
        violated(residual[:D], sizes),
        "torch_utp.qr_lift: Q R differs from the first coefficients of A in {where}. "
        "Pass the factors of A[:D], or call qr(A).",
        _series.spoiled(residual[D:], residual),
    )

    Q1, R1 = Q[:E, ..., :K], R[:E, ..., :K, :K]
    W = product(F[..., :K], upper_inverse(R1, M, True))
    U = fold(product(Q1.mH, W) + 0.5 * G, "U")
    dQ, dR = W - product(Q1, U), product(U, R1)
    if M < N:
        dR = torch.cat([dR, product(Q1.mH, F[..., K:] - product(dQ, R[:E, ..., K:]))], -1)
    elif Q.shape[-1] > N:
        dQ = torch.cat([dQ, _continued(torch.cat([Q[..., :N], dQ]), Q[..., N:])], -1)
        dR = torch.nn.functional.pad(dR, (0, 0, 0, M - N))
    return QR(torch.cat([Q, dQ]), torch.cat([R, dR]))


def _continued(Q1: Tensor, Q2: Tensor) -> Tensor:
    """The missing coefficients of Q2, which is the complement of `qr` times a unitary series."""
    D, basis = Q2.shape[0], complement(orthonormal(Q1))
    return product(basis, qlift(product(basis[:D].mH, Q2), Q1.shape[0]))[D:]


def _arguments(A: Tensor, Q: Tensor, R: Tensor) -> list[Tensor]:
    A, Q, R = (checks.series("qr_lift", name, X) for name, X in (("A", A), ("Q", Q), ("R", R)))
    checks.alike("qr_lift", A=A, Q=Q, R=R)
    (M, N), K = A.shape[-2:], Q.shape[-1]
    if Q.shape[-2] != M or R.shape[-2:] != (K, N) or K not in (M, min(M, N)):
        raise ValueError(
            f"qr_lift: Q of shape {tuple(Q.shape)} and R of shape {tuple(R.shape)} are not factors "
            f"of A of shape {tuple(A.shape)}. Pass the results of qr, in any mode but 'r'."
        )
    return checks.broadcast_batch("qr_lift", A=A, Q=Q, R=R)
