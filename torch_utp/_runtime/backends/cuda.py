"""The compiled CUDA backends, and the check that admits them on each GPU."""

import threading

import torch
from torch import Tensor

from ..report import warn
from . import cpu
from .compiled import Compiled, Job
from .selfcheck import first_mismatch

# Why the module cannot be used, or None.
MISSING: str | None = None
try:
    from ... import _cuda
except ImportError as error:
    MISSING = "it was not built" if error.name == "torch_utp" else str(error)


def _backend(least_team: int, in_global: bool) -> Compiled:
    def launch(job: Job, X: Tensor) -> None:
        # The module makes the device current, and torch's guard restores the caller's.
        with torch.cuda.device(X.device):
            stream = torch.cuda.current_stream(X.device)
            target = job, least_team, in_global, stream.device.index
            try:
                size = _cuda.plan(*target)[-1]
            except MemoryError:
                raise MemoryError(
                    f"torch_utp: the workspace for shape {tuple(X.shape)} is too large for the "
                    "CUDA kernels. Use fewer coefficients, or smaller matrices."
                ) from None
            # This is freed while the kernel runs. torch hands it out again only on this stream,
            # so to work that is queued behind the kernel.
            workspace = X.new_empty(size, dtype=torch.uint8) if size else None
            address = 0 if workspace is None else workspace.data_ptr()
            _cuda.launch(*target, stream.cuda_stream, address, size)

    return Compiled(launch)


BEST = _backend(1, False)
# The others take at least a warp or a block for each matrix, or leave shared memory unused.
BACKENDS = {
    "cuda": BEST,
    "cuda-warp": _backend(32, False),
    "cuda-block": _backend(64, False),
    "cuda-global": _backend(1, True),
}

_admitted: dict[torch.device, bool] = {}
_checking = threading.Lock()
_warned_of_missing = False


def suits(kernel: str, A: Tensor, K: int) -> bool:
    """Whether the kernels take a first operand ``(D, batch, M, N)``. The batch plays no part."""
    M, N = A.shape[2:]
    # The blocked eigh reads values on the host, which a CUDA graph cannot capture.
    wanted = (max(N, K) <= 64 and M <= 256) or (kernel == "eigh" and _capturing(A.device))
    return wanted and _admit(A.device)


def _capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def _admit(device: torch.device) -> bool:
    global _warned_of_missing
    if device in _admitted:
        return _admitted[device]
    if MISSING is not None:
        if not _warned_of_missing:
            _warned_of_missing = True
            warn(
                f"torch_utp has no CUDA module ({MISSING}), so CUDA tensors use the slower blocked "
                "backend. To get the kernels, put nvcc on the PATH and install torch_utp again."
            )
        return False
    if _capturing(device):
        return True  # The check synchronizes, so it waits for a call outside capture.
    with _checking:
        if device not in _admitted:
            fault = _fault(device)
            _admitted[device] = fault is None
            if fault is not None:
                warn(
                    f"torch_utp's CUDA kernels failed their check on {device} ({fault}), so that "
                    "device uses the slower blocked backend. `python -m torch_utp` tells more."
                )
    return _admitted[device]


def _fault(device: torch.device) -> str | None:
    try:
        return first_mismatch(BEST, cpu.BEST, device) or first_mismatch(
            BACKENDS["cuda-global"], cpu.BEST, device, [(3, 6, 6)]
        )
    except _cuda.Failure as error:
        return str(error)
