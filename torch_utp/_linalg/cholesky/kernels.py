"""What the Cholesky operators compute: allocate the results, let a backend fill them, report."""

from torch import Tensor

from ..._runtime.asymmetry import warn_unsymmetric
from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel, Read, Status
from ..._runtime.memory import new
from ..._runtime.passes import first_pass
from ..._runtime.report import refuse
from . import blocked


def cholesky(A: Tensor, function: str, name: str) -> Tensor:
    L, info = new(A, *A.shape), None
    if backend := compiled_for("cholesky", A):
        info = first_pass(backend, Kernel.CHOLESKY, (A, L), Read.CHECKED_SYMMETRIC_PART)
    elif A.numel() > 0:
        info = blocked.cholesky(A, L)
    if info is not None:
        warn_unsymmetric(function, name, (info & Status.UNSYMMETRIC).bool())
        message = (
            f"{name} is not positive definite to working precision at t = 0 in {{where}}. Add a "
            "multiple of the identity, use float64 if it is only ill-conditioned, or call "
            f"{function}_ex to mark such items and go on."
        )
        refuse(function, (info & Status.RANK_DEFICIENT).bool(), A, message)
    return L


def cholesky_backward(L: Tensor, L_bar: Tensor) -> Tensor | None:
    """None if no compiled kernel takes these matrices."""
    if (backend := compiled_for("cholesky", L)) is None:
        return None
    A_bar = new(L, *L.shape)
    backend.run(Kernel.CHOLESKY_PULLBACK, (L.mH, L_bar.mH, A_bar), flipped=(1, 2))
    return A_bar
