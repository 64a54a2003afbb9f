"""Putting off the look at a status, for which the host would wait for its GPU.

While a call is deferred, its operators go on as if every item were fine, and note what they would
have read. A plain function then looks once, at all of it. An ``_ex`` form never looks: its deferral
is final, and so is that of its backward pass.
"""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from .batches import new_info
from .codes import Status


@dataclass
class Deferral:
    is_final: bool
    found: list[Tensor] = field(default_factory=list)
    # Whether all came from final launches, which judge their input and spoil their own results.
    by_kernels: bool = True

    def marks_any(self) -> Tensor:
        found = [info.reshape(-1) for info in self.found]
        return (torch.cat(found) if found[1:] else found[0]).any()

    def status(self, like: Tensor, first: Tensor | None = None) -> Tensor:
        """For each item of a matrix polynomial its first status, for the others follow from it."""
        info = first
        for more in self.found:
            more = more.reshape(like.shape[1:-2])
            more = more if self.by_kernels else more & ~Status.UNSYMMETRIC
            info = more if info is None else info.where(info.bool(), more)
        return new_info(like).zero_() if info is None else info.contiguous()


class _State(threading.local):
    current: Deferral | None = None


_state = _State()


@contextlib.contextmanager
def deferring(is_final: bool) -> Iterator[Deferral]:
    before, _state.current = _state.current, Deferral(is_final)
    try:
        yield _state.current
    finally:
        _state.current = before


def final_if(wanted: bool) -> contextlib.AbstractContextManager[Deferral | None]:
    return deferring(True) if wanted else contextlib.nullcontext()


def is_deferred() -> bool:
    return _state.current is not None


def is_final() -> bool:
    return _state.current is not None and _state.current.is_final


def put_off(marks: Tensor, status: int = 1, by_kernel: bool = False) -> bool:
    """Note an ``info``, or a mask that stands for ``status``. False if the caller must look."""
    if (deferral := _state.current) is None:
        return False
    deferral.found.append(marks.int() * status if marks.dtype == torch.bool else marks)
    deferral.by_kernels &= by_kernel
    return True


def unheeded() -> contextlib.AbstractContextManager[Deferral]:
    """A context for operators whose status an earlier one has already given."""
    return deferring(is_final())


def read(count: Tensor) -> int:
    """A number that is not negative. A plain function takes its look in the same wait."""
    if (deferral := _state.current) is None or deferral.is_final or not deferral.found:
        return int(count)
    if (value := int(count.masked_fill(deferral.marks_any(), -1))) < 0:
        raise torch.linalg.LinAlgError("torch_utp: an item is marked, so the call must run again.")
    deferral.found.clear()
    return value


def abandon() -> None:
    """The rest of the call looks for itself, as the blocked backend must."""
    if _state.current is not None:
        _state.current.by_kernels, _state.current = False, None
