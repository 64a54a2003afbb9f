"""Products in full precision, whatever TF32 or bfloat16 setting the program has chosen.

torch has these settings only for the whole process. So a kernel raises the setting of its device,
and the last one to finish, in any thread, puts it back. Meanwhile the products of other threads
may be more precise than they asked for, but never less.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import torch_private as private
from .compiling import opaque

_FULL = ("none", "ieee")

_lock = threading.RLock()
_running: set[object] = set()
_undo: list[Callable[[], None]] = []
# Once we have touched a setting, it may read as full only because another thread's kernel runs.
_touched = False


def in_full_precision(compute: Callable[..., Any]) -> Callable[..., Any]:
    """The kernel, with float32 products in float32 on the device of its first argument."""

    @opaque
    def call(X: Tensor, *rest: Any) -> Any:
        backend = "cuda" if X.is_cuda else "mkldnn"
        if private.get_precision(backend, "matmul") in _FULL and not _touched:
            return compute(X, *rest)
        ticket = object()
        try:
            with _lock:
                _running.add(ticket)
                _suspend("mkldnn")
                if backend == "cuda":
                    _suspend("cuda")
            return compute(X, *rest)
        finally:
            with _lock:
                _running.discard(ticket)
                while _undo and not _running:
                    _undo.pop()()

    return call


def _suspend(backend: str) -> None:
    global _touched
    if private.get_precision(backend, "matmul") in _FULL:
        return
    _touched = True
    before = _stored((backend, "matmul"), (backend, "all"), ("generic", "all"))
    older = _older_setting() if backend == "cuda" else None

    def undo() -> None:
        if private.get_precision(backend, "matmul") == "ieee":  # else the program has chosen anew
            if older is not None:
                _set_older(older)
            private.set_precision(backend, "matmul", before)

    _undo.append(undo)
    if older is not None:
        torch.backends.cuda.matmul.allow_tf32 = False
    private.set_precision(backend, "matmul", "ieee")


def _stored(*levels: tuple[str, str]) -> str:
    """What the first level was set to. torch shows "none" as the value of the next level."""
    value: str = private.get_precision(*levels[0])
    if len(levels) == 1 or private.get_precision(*levels[1]) != value:
        return value
    above = _stored(*levels[1:])
    private.set_precision(*levels[1], "ieee")
    follows = private.get_precision(*levels[0]) != value
    private.set_precision(*levels[1], above)
    return "none" if follows else value


def _older_setting() -> str | None:
    """That of `set_float32_matmul_precision`, unless the program has used only `fp32_precision`.

    torch raises where it disagrees with the setting of CUDA, or is "highest" while that of the CPU
    is reduced. So it has to move with the first, and the second has to be suspended before it.
    """
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:
        return None


def _set_older(value: str) -> None:
    if value == "high":
        torch.backends.cuda.matmul.allow_tf32 = True
    else:
        cpu = private.get_precision("mkldnn", "matmul")
        torch.set_float32_matmul_precision(value)
        private.set_precision("mkldnn", "matmul", cpu)
