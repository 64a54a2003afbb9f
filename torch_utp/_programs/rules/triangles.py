"""torch's convention for an operator that reads one triangle of a Hermitian matrix.

Its derivatives assume that the matrix stays Hermitian, so both triangles share the gradient.
"""

from torch import Tensor

from ..._engine.value import Taylor
from ..._runtime.asymmetry import SymmetricPart
from ..._runtime.dispatch import register
from ..._series.symmetry import hermitian


class SharedGradient(SymmetricPart):
    """A copy, with the derivatives of the Hermitian part. Later coefficients may be that part."""

    schema = "shared_gradient(Tensor A, bool symmetrize) -> Tensor"

    @staticmethod
    def compute(A: Tensor, symmetrize: bool) -> Tensor:  # type: ignore[override]
        S = A.new_empty(A.shape).copy_(A)
        if symmetrize:
            S[1:] = hermitian(A[1:])
        return S


_shared_gradient = register(SharedGradient)


def as_torch_reads(A: Taylor) -> Tensor:
    """The coefficients to read a triangle of.

    In a reverse sweep a direction counts by its Hermitian part, or Hessians would be unsymmetric.
    """
    if A.ndim < 2 or A.shape[-1] != A.shape[-2]:
        return A.coefficients  # the factorization has the message
    return _shared_gradient(A.coefficients, A._level.records)
