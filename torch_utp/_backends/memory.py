"""Allocating results."""

from torch import Tensor

from .cpu import prefer_huge_pages

_LARGE = 4 << 20


def new(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty``. As in NumPy, a large result on the CPU asks for huge pages."""
    X = like.new_empty(*shape)
    if type(X) is Tensor and X.is_cpu and X.nbytes >= _LARGE:
        prefer_huge_pages(X.data_ptr(), X.nbytes)
    return X
