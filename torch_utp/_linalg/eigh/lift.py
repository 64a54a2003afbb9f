"""One Newton-Hensel step for the eigendecomposition with distinct eigenvalues.

Write the solution as w + Δw tᴰ and V + V X tᴰ. Products of two corrections start at t²ᴰ, so the
next E ≤ D coefficients solve linear equations, in arithmetic on series of E coefficients. With
A V − V diag(w) = F tᴰ, Vᴴ V − I = G tᴰ and K = Vᴴ F, they read

    Δw[j] = K[j, j],    X[i, j] = K[i, j] / (w[j] − w[i]),    Re X[j, j] = −G[j, j] / 2.

The imaginary part of X[j, j] keeps the phase of the leading entry of column j constant.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import checks
from ..._runtime.guard import unless
from ..._series.symmetry import hermitian
from ...return_types import Eigh
from ..matmul.rules import product
from ..qr.known import column_sizes, gram_defect, step, violated
from . import ties
from .signs import with_phase


def eigh_lift(A: Tensor, w: Tensor, V: Tensor) -> Eigh:
    """Extend the eigendecomposition of ``A[:D]`` to that of A, in one Newton-Hensel step.

    The results begin with w and V, and so continue their order, signs and phases.

    Args:
        A: D + E coefficients, for any 1 ≤ E ≤ D, of shape ``(D + E, *batch, N, N)``. The symmetric
            part is read.
        w, V: D coefficients each, in the shapes of `eigh`.

    Raises:
        torch.linalg.LinAlgError: w and V do not decompose ``A[:D]``, or some ``w[0]`` holds a tie.
    """
    A, row, V = _arguments(A, w, V)
    D, E = step("eigh_lift", A, w=w, V=V)
    w, padded = row.squeeze(-2), _series.pad(V, E)
    diagonal = torch.eye(V.shape[-1], dtype=torch.bool, device=V.device)
    residual = product(hermitian(A), padded) - _series.multiply(padded, _series.pad(row, E))
    sizes = _series.multiply(column_sizes(V), column_sizes(row.mT))
    G = gram_defect("eigh_lift", "V", V, E)
    F = unless(
        violated(residual[:D], sizes),
        "torch_utp.eigh_lift: w and V do not decompose the symmetric part of the first "
        "coefficients of A in {where}. Pass the decomposition of A[:D], or call eigh(A).",
        _series.spoiled(residual[D:], residual),
    )
    tied = ties.mask_of_any(w[0], V[0]) & ~diagonal
    F = unless(
        tied.flatten(-2).any(-1) & w[0].isfinite().all(-1),
        "torch_utp.eigh_lift: eigenvalues are tied (repeated) in {where}. The new coefficients of "
        "A may then change the known eigenvectors, so these cannot be extended. Call eigh(A).",
        F,
    )

    K = product(V[:E].mH, F)
    gaps = (row[:E] - row[:E].mT).masked_fill(diagonal, 1)
    X = torch.where(diagonal, -0.5 * G, _series.divide(K.masked_fill(diagonal, 0), gaps))
    dV = with_phase(V[:E], product(V[:E], X))
    return Eigh(torch.cat([w, K.diagonal(0, -2, -1).real]), torch.cat([V, dV]))


def _arguments(A: Tensor, w: Tensor, V: Tensor) -> list[Tensor]:
    """A, w as a row, and V, with one batch shape."""
    function = "eigh_lift"
    A, V = checks.square(function, "A", A), checks.square(function, "V", V)
    w = checks.series(function, "w", w, axes=1)
    checks.alike(function, A=A, V=V)
    checks.alike(function, V=V.real, w=w)
    checks.shaped(function, "V", V, A.shape[-2:], "like A")
    checks.shaped(function, "w", w, A.shape[-1:], "to match A")
    return checks.broadcast_batch(function, A=A, w=w.unsqueeze(-2), V=V)
