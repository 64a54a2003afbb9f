"""A quick SVD of small matrices, which the caller must check."""

from torch import Tensor

from ..._runtime.codes import Signs
from ..eigh.kernels import eigh
from ..matmul.kernels import mm
from ..qr.kernels import qr


def guess_svd(A0: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Q, R and V with A0 V = Q R, from two fast kernels. V holds the eigenvectors of A0ᴴ A0.

    That squares the condition number, so this is an SVD only where R comes out diagonal.
    """
    # Negating the Gram matrix puts the longest column of A0 V first.
    V = eigh(mm(A0.mH, A0).neg_().unsqueeze(0), None, 0.0, False)[1][0]
    Q, R, _ = qr(mm(A0, V).unsqueeze(0), Signs.POSITIVE, False)
    return Q[0], R[0], V
