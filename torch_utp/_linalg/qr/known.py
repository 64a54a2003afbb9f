"""Checking that a known solution is one, and measuring what it lacks."""

import torch
from torch import Tensor

from ... import _series
from ..._runtime import checks
from ..._runtime.guard import unless
from ..matmul.rules import product


def step(function: str, A: Tensor, **known: Tensor) -> tuple[int, int]:
    """D, the number of known coefficients, and E, the number that A adds."""
    checks.same_order(function, **known)
    D = next(iter(known.values())).shape[0]
    E, names = A.shape[0] - D, " and ".join(known)
    shapes = f"A of shape {tuple(A.shape)} has {D + E} coefficients, and {names} have D = {D}"
    if E < 1:
        raise ValueError(
            f"{function}: {shapes}, so there is nothing to add. Pass A with {D + 1} to {2 * D} "
            f"coefficients; torch_utp.taylor(*A, order={D}) pads it with zeros."
        )
    if E > D:
        raise ValueError(
            f"{function}: {shapes}, but one step can at most double them. "
            f"Lift with A[:{2 * D}] first, and then again."
        )
    return D, E


def column_sizes(X: Tensor) -> Tensor:
    """The 1-norm of each column, which squares nothing and so works at every scale."""
    return X.detach().abs().sum(-2, keepdim=True)


def violated(residual: Tensor, sizes: Tensor) -> Tensor:
    """The items whose residual is gross beside the terms, of the given sizes, that formed it.

    This catches the factors of another matrix. It lets pass factors that were rounded, or nudged
    for a finite difference, and items that are not finite.
    """
    share = 1e-4 if sizes.dtype == torch.float64 else 1e-2
    return (column_sizes(residual) > share * sizes.cummax(0).values).any(0).flatten(-2).any(-1)


def gram_defect(function: str, name: str, Q: Tensor, E: int) -> Tensor:
    """The next E coefficients of Qᴴ Q. Raises unless those before are the identity's."""
    D, padded = Q.shape[0], _series.pad(Q, E)
    gram = product(padded.mH, padded)
    columns = column_sizes(Q)
    sizes = _series.multiply(columns, columns.mean(-1, keepdim=True))
    return unless(
        violated(gram[:D] - _series.identity(Q, Q.shape[-1]), sizes),
        f"torch_utp.{function}: the columns of {name} are not orthonormal as a series in "
        "{where}. Pass a factor that qr or eigh returned, with its coefficients along axis 0.",
        gram[D:],
    )
