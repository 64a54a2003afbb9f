"""Allocating results. Faulting in a large one page by page takes longer than computing it."""

import functools

import torch
from torch import Tensor

from .backends.cpu import prefer_huge_pages


@functools.cache
def _keep_freed_memory() -> None:
    """Free one large untouched block.

    glibc returns free memory to the system once there is twice as much as the largest block it has
    seen freed, counting blocks up to 32 MiB. Two results of one size reach that limit exactly, so a
    loop would fault them in again at every step.
    """
    torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def new(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty``. As in NumPy, a large result on the CPU asks for huge pages."""
    X = like.new_empty(*shape)
    if type(X) is Tensor and X.is_cpu and (size := X.nbytes) >= 128 << 10:
        _keep_freed_memory()
        if size >= 4 << 20:
            prefer_huge_pages(X.data_ptr(), size)
    return X
