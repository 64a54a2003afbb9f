"""Allocating results. Faulting in a large one page by page takes longer than computing it.

glibc returns the memory of two freed results to the system, so a loop would fault them in again at
every step. Its settings belong to the whole process. Instead we remember the storage of the last
few results on the CPU, and use one again once nothing else refers to it.
"""

import math
import sys
import threading

from torch import Tensor, UntypedStorage

from . import torch_private as private
from .backends.cpu import prefer_huge_pages

_LEAST_BYTES, _HUGE_BYTES = 256 << 10, 4 << 20
MOST_BYTES, _MOST_STORAGES = 64 << 20, 16

# A wrong count of owners would hand out memory that is in use, so an untested torch goes without.
_REUSES = private.is_tested()
_recent: list[UntypedStorage] = []
_lock = threading.Lock()


def new(like: Tensor, *shape: int) -> Tensor:
    """``like.new_empty``."""
    if type(like) is not Tensor or not like.is_cpu:
        return like.new_empty(*shape)
    if math.prod(shape) * like.element_size() < _LEAST_BYTES or not private.all_plain([like]):
        return like.new_empty(*shape)
    return recycled(like, *shape)


def recycled(like: Tensor, *shape: int) -> Tensor:
    """`new`, where `like` is known to be a plain tensor on the CPU."""
    if (size := math.prod(shape) * like.element_size()) < _LEAST_BYTES:
        return like.new_empty(*shape)
    if not (_REUSES and 2 * size <= MOST_BYTES and _lock.acquire(blocking=False)):
        return _fresh(like, shape)
    try:
        if (storage := _take(size)) is None:
            X = _fresh(like, shape)
        else:
            X = like.new_empty(0)
            X.set_(storage, 0, shape)  # type: ignore[call-overload]
        _recent.append(X.untyped_storage())
        while storage is None and (
            len(_recent) > _MOST_STORAGES or sum(kept.nbytes() for kept in _recent) > MOST_BYTES
        ):
            del _recent[0]
        return X
    finally:
        _lock.release()


def _fresh(like: Tensor, shape: tuple[int, ...]) -> Tensor:
    """As in NumPy, a large tensor asks for huge pages."""
    X = like.new_empty(*shape)
    if X.nbytes >= _HUGE_BYTES:
        prefer_huge_pages(X.data_ptr(), X.nbytes)
    return X


def _take(size: int) -> UntypedStorage | None:
    """The latest storage of that size that no tensor and no variable refers to."""
    for index in reversed(range(len(_recent))):
        if _recent[index].nbytes() == size and _references(_recent, index) == _UNUSED:
            storage = _recent.pop(index)
            if storage.resizable() and not storage.is_shared():
                return storage
    return None


def _references(storages: list[UntypedStorage], index: int) -> tuple[int, int]:
    return private.count_owners(storages[index]), sys.getrefcount(storages[index])


_UNUSED = _references([UntypedStorage(1, device="cpu")], 0) if _REUSES else None
