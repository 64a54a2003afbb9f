"""`eig` and `eigvals` of a general matrix whose eigenvalues are distinct at t = 0.

In the eigenbasis of coefficient 0 the equation is B C = C diag(w), with C(0) = I. If the diagonal
of C stays 1, coefficient d of it gives w_d on the diagonal, and C_d times the gaps off it.
"""

import torch
from torch import Tensor

from ..._engine.levels import anywhere
from ..._engine.table import rule_for
from ..._engine.value import Taylor, base_point


def _lift(A: Taylor) -> tuple[Taylor, Tensor, list[Tensor]]:
    """The eigenvalues, torch's eigenvectors at t = 0, and the coefficients of C."""
    w0, V0 = torch.linalg.eig(base_point(A))
    eye = torch.eye(A.shape[-1], dtype=V0.dtype, device=V0.device)
    w, C, X = [w0], [eye.expand_as(V0)], A.coefficients.to(V0.dtype)
    if len(X) > 1:
        inverse, info = torch.linalg.inv_ex(V0)
        gaps = w0.unsqueeze(-2) - w0.unsqueeze(-1)
        blur = _uncertainty(*(Z.detach() for Z in (X[0], w0, V0, inverse)))
        apart = gaps.abs() > 4 * (blur.unsqueeze(-2) + blur.unsqueeze(-1))
        if anywhere(~apart & (eye == 0)) or anywhere(info != 0):
            raise torch.linalg.LinAlgError(
                "eig and eigvals have a Taylor series only at distinct eigenvalues, and two agree "
                "to rounding at t = 0. For a Hermitian matrix use eigh, which handles ties."
            )
        B, weights = inverse @ X[1:] @ V0, (1 - eye) / (gaps + eye)
    for d in range(1, len(X)):
        rest = B[d - 1]
        for j in range(1, d):
            rest = rest + B[j - 1] @ C[d - j] - C[d - j] * w[j].unsqueeze(-2)
        w.append(rest.diagonal(0, -2, -1))
        C.append(rest * weights)
    return Taylor(torch.stack(w)), V0, C


def _uncertainty(A: Tensor, w: Tensor, V: Tensor, inverse: Tensor) -> Tensor:
    """Of each eigenvalue, from its residual. It does not change if rows and columns are scaled."""
    residual = (A @ V - V * w.unsqueeze(-2)).abs() + torch.finfo(A.dtype).eps * A.abs() @ V.abs()
    return (inverse.abs().mT * residual).sum(-2)


@rule_for("linalg_eigvals")
def _eigvals(A: Taylor) -> Tensor:
    return _lift(A)[0]


@rule_for("linalg_eig")
def _eig(A: Taylor) -> tuple[Tensor, Tensor]:
    w, V0, C = _lift(A)
    V: Tensor = Taylor(V0 @ torch.stack(C))
    if A.numel() == 0:
        return w, V
    # As in LAPACK, each vector has length 1, and its largest entry keeps its phase.
    start = V0.detach()
    rows = start.real.abs().argmax(-2, True)
    V = V / V.gather(-2, rows)
    return w, V * (start.gather(-2, rows).sgn() / torch.linalg.vector_norm(V, dim=-2, keepdim=True))
