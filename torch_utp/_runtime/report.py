"""Turning per-matrix status into errors and warnings."""

import contextlib
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import FrameType

import torch
from torch import Tensor

from . import deferral, late
from .backends import cpu
from .codes import Status


class TieWarning(UserWarning):
    """A derivative passed repeated eigenvalues or singular values, and may be wrong."""

    __module__ = "torch_utp"


class _Muted(threading.local):
    on = False  # in a rerun along a direction of our own, which need not be symmetric

    held: list[str] | None = None  # if set, it gets the warnings of ties


muted = _Muted()

_LIBRARIES = tuple(str(Path(file).parent) for file in (Path(__file__).parent, torch.__file__))

_ERRORS = {
    Status.RANK_DEFICIENT: (
        "A[0] is numerically rank-deficient in {where}, so its QR decomposition has no "
        "derivatives. Remove the dependent columns, use qr_pivoted for a constant deficient rank, "
        "or call qr_ex to mark such items and go on."
    ),
    Status.NOT_CONVERGED: (
        "the eigenvalue iteration did not converge in {where}. Try float64, or call eigh_ex to "
        "mark such items and go on."
    ),
}
_WARNINGS = {
    Status.UNSYMMETRIC: (
        "the input is far from symmetric in {where}, for its precision, and only its symmetric "
        "part is used. Symmetrize it, or name the triangle to read with UPLO."
    ),
}


class _Part(threading.local):
    # For each second pass that is running: its items, and the shape of the batch around them.
    levels: tuple[tuple[Tensor, torch.Size], ...] = ()


_part = _Part()


@contextlib.contextmanager
def only(items: Tensor, batch: torch.Size) -> Iterator[None]:
    """While only these items of a batch are computed, name them by their places in it."""
    before = _part.levels
    _part.levels = (items, batch), *before
    try:
        yield
    finally:
        _part.levels = before


def _in_whole_batch(marked: Tensor) -> Tensor:
    for items, batch in _part.levels:
        if marked.numel() == len(items):
            marked = marked.new_zeros(batch.numel()).index_put_((items,), marked.flatten())
            marked = marked.view(batch)
    return marked


def failure(text: str, failed: Tensor, status: int = Status.RANK_DEFICIENT) -> Exception:
    """A LinAlgError that holds the ``info`` of the items that it is about."""
    error = torch.linalg.LinAlgError(text)
    error.info = _in_whole_batch(failed).int() * status
    return error


def where(failed: Tensor) -> str:
    """Name the first True item of a mask of the batch's shape."""
    failed = _in_whole_batch(failed)
    if failed.dim() == 0:
        return "the matrix"
    items = failed.nonzero()
    first = items[0].tolist()
    others = f" (and {len(items) - 1} more)" if len(items) > 1 else ""
    return f"batch item {first[0] if len(first) == 1 else tuple(first)}{others}"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however many frames of ours and torch's lie between."""
    if muted.held is not None and category is TieWarning:
        muted.held.append(message)
        return
    if muted.on and category is not TieWarning:
        return
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def warn_of_ties(function: str, values: str, marked: Tensor) -> None:
    """Warn if the mask of the batch's shape marks an item. ``values`` says what is tied."""

    def announce(place: str) -> None:
        warn(
            f"torch_utp.{function}: a derivative reaches tied (repeated) {values} in "
            f"{place}, and may be wrong. The terms between them are left out, or are "
            "mostly rounding error. That is right if you use only other vectors, or the whole tied "
            "subspace: then filter out torch_utp.TieWarning. It is wrong for a matrix function "
            "written by hand: wrap your function in torch_utp.tie_safe, or use funm, svd_funm, "
            "low_rank, sqrtm, logm, spectral_projector or polar. If the values are distinct, use "
            "float64 or rtol=0.",
            TieWarning,
        )

    if not deferral.is_final():
        if holds(marked):
            announce(where(marked))
    elif marked.is_cuda and muted.held is None:
        catch_up()
        late.note(
            function, marked, lambda n: announce(f"{n} item{'s' * (n > 1)} of earlier _ex calls")
        )
    elif marked.any():
        announce(where(marked))


def catch_up() -> None:
    """Warn of the ties that earlier ``_ex`` calls have met on a GPU."""
    if muted.held is None:
        late.collect()


def is_zero(info: Tensor) -> bool:
    # Just after a kernel has swept the caches, a reduction in torch takes a tenth of a millisecond.
    if type(info) is Tensor and info.is_cpu and info.is_contiguous():
        return cpu.is_zero(info.data_ptr(), info.nbytes)
    return not info.any()


def holds(marks: Tensor, status: int = Status.RANK_DEFICIENT) -> bool:
    """Whether an ``info`` or a mask marks an item. A deferred call notes it instead."""
    if deferral.put_off(marks, status):
        return False
    return bool(marks.any()) if marks.dtype == torch.bool else not is_zero(marks)


def warns(marks: Tensor) -> bool:
    """`holds`, for a warning that a final deferral goes without."""
    return not deferral.is_final() and holds(marks)


def suspects(marks: Tensor) -> bool:
    """`holds`, for a quick test that only saves a thorough one."""
    return deferral.is_final() or holds(marks)


def report(function: str, info: Tensor) -> None:
    """Raise or warn for what ``info`` marks. Items that are not finite pass in silence."""
    if not holds(info):
        return
    for bit, message in (_ERRORS | _WARNINGS).items():
        marked = (info & bit).bool()
        if marked.any():
            text = f"torch_utp.{function}: {message.format(where=where(marked))}"
            if bit in _ERRORS:
                raise failure(text, marked, bit)
            warn(text)


def refuse(function: str, failed: Tensor, like: Tensor, message: str) -> None:
    """Raise if ``failed`` marks an item of the matrix polynomial ``like``."""
    if holds(failed):
        failed = failed.reshape(like.shape[1:-2])
        raise failure(f"torch_utp.{function}: {message.format(where=where(failed))}", failed)
