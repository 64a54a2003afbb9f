"""The pseudoinverse, through a complete orthogonal decomposition.

Let A[0] = U Σ Vᴴ have rank r. While the rank stays r, the first r columns of A(t) V span the range
of A(t). Two QR decompositions, A V = Q R and Aᴴ Q = Z T, then give A = Q Tᴴ Zᴴ and A⁺ = Z T⁻ᴴ Qᴴ.

Ranks differ between items, and shapes cannot. So the columns beyond r are replaced by constant
singular vectors, which keeps both QR decompositions regular and leaves their first r columns alone.
"""

import torch
from torch import Tensor

from ..._runtime.dispatch import is_bare
from ..._series.arithmetic import with_value
from ..matmul.rules import product
from ..qr.api import qr_ex
from ..qr.rank_check import checked, tolerance
from ..svd import rules as svd_rules

Tolerance = float | Tensor | None


def _factor(X: Tensor, kept: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
    """QR of the kept columns. ``value`` is X[0] without the rounding that hides small columns."""
    X = X * kept
    Q, R, _ = qr_ex(torch.cat([with_value(X[:1], value), X[1:]]), positive=True)
    return Q, R


def _following(dA: Tensor, U: Tensor, s: Tensor, V: Tensor, kept: Tensor) -> Tensor:
    """V, with the first derivative of the span of its kept columns. dA is zero in value.

    This matters only if the dropped singular values are not zero.
    """
    apart, F = kept & ~kept.mT, product(U.mH, product(dA, V))
    gaps, sums = (s - s.mT).where(apart, 1), (s + s.mT).where(apart, 1)
    return V + product(V, ((F + F.mH) / gaps - (F - F.mH) / sums).where(apart, 0)) / 2


def decompose(
    function: str, A: Tensor, atol: Tolerance, rtol: Tolerance
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Q, T and Z, and the mask of their first r columns. The other columns of Q and Z are zero."""
    M, N = A.shape[-2:]
    atol = tolerance(function, "atol", 0.0 if atol is None else atol, A)
    if rtol is None:
        rtol = (atol == 0).to(atol.dtype) * (torch.finfo(A.dtype).eps * max(M, N))
    else:
        rtol = tolerance(function, "rtol", rtol, A)
    A0 = A[:1].detach()
    U, s, V, _ = svd_rules.svd(A0.mH if M < N else A0, 0.0)
    U, s, V = (V, s.unsqueeze(-2), U) if M < N else (U, s.unsqueeze(-2), V)
    kept = ~(s <= torch.maximum(atol, rtol * s[..., :1]))
    basis = V if is_bare(A) else _following(A[:1] - A0, U, s, V, kept)
    basis = basis.expand(A.shape[0], *V.shape[1:])
    s = s.where(kept, 1)
    Q, _ = _factor(product(A[None], basis[None])[0], kept, U * s)
    Z, T = _factor(product(A.mH, Q), kept, V * s)
    Z = Z * kept
    kept = checked(function, A, Q, Z, kept, atol, rtol)
    return Q * kept, T, Z * kept, kept
