"""A few series that several solvers need."""

from torch import Tensor

from .. import _series
from .._thresholds import leading_entries


def identity_like(A: Tensor) -> Tensor:
    """The constant series I, with as many rows as A has columns."""
    N = A.shape[-1]
    return _series.identity(A, N).expand(*A.shape[:-2], N, N)


def with_value(X: Tensor, value: Tensor) -> Tensor:
    """A tensor that equals ``value`` and has the derivatives of X."""
    return X - X.detach() + value


def phases(V: Tensor) -> Tensor:
    """The unit factors that give the columns of V the signs of `eigh`."""
    leading = leading_entries(V[0])
    if not V.is_complex():
        sign = (V[:1].detach() * leading).sum(-2, keepdim=True).sign()
        return _series.constant(sign[0], V.shape[0])
    entry = (V * leading).sum(-2, keepdim=True)
    entry = entry / entry[0].detach().abs()
    return _series.inverse_phase(entry)
