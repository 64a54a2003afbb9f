"""The compiled CUDA backends. Each kernel is compiled for its shape and GPU, and checked, once."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import Tensor

from ..report import warn
from . import cpu, nvrtc, samples
from .compiled import Compiled, Job

_SWITCH = "Set TORCH_UTP_CUDA=0 in the environment to do without them."

# Why the kernels cannot be used, or None. Only a missing module is worth a warning.
MISSING: str | None = None
_must_warn = False
if os.environ.get("TORCH_UTP_CUDA", "").lower() in ("0", "off", "false", "no"):
    MISSING = "TORCH_UTP_CUDA turns them off"
elif torch.version.hip:
    MISSING = "there are none for ROCm"
else:
    try:
        from ... import _cuda
    except ImportError as error:
        MISSING = "the module was not built" if error.name == "torch_utp" else str(error)
        _must_warn = True


class Withdrawn(RuntimeError):
    """A GPU has just lost its kernels. The same call again will take the blocked backend."""


class _Launcher:
    def __init__(self, least_team: int, in_global: bool, is_final: bool) -> None:
        self.request = least_team, in_global, is_final

    def __call__(self, job: Job, X: Tensor) -> None:
        if _unchecked or not self.attempt(job, X):
            _prepare(self, job, X.device)
            self.run(job, X)

    def attempt(self, job: Job, X: Tensor) -> bool:
        """Launch the job, if its kernels are loaded."""
        stream = torch.cuda.current_stream(X.device)
        target = job, self.request, stream.device.index
        try:
            size = _cuda.workspace_bytes(*target)
        except MemoryError:
            raise _too_large(job) from None
        if size < 0:
            return False
        # This is freed while the kernel runs. torch hands it out again only on this stream, so to
        # work that is queued behind the kernel.
        workspace = X.new_empty(size, dtype=torch.uint8) if size else None
        address = 0 if workspace is None else workspace.data_ptr()
        _cuda.launch(*target, stream.cuda_stream, address, size)
        return True

    def run(self, job: Job, X: Tensor) -> None:
        if not self.attempt(job, X):
            self.load(job, X.device)
            self.attempt(job, X)

    def missing(self, job: Job, device: torch.device) -> list[str]:
        try:
            return _cuda.missing(job, self.request, _index(device))
        except MemoryError:
            raise _too_large(job) from None

    def load(self, job: Job, device: torch.device) -> None:
        preambles = self.missing(job, device)
        target = nvrtc.target(torch.cuda.get_device_capability(device))
        with ThreadPoolExecutor() as pool:
            images = list(pool.map(lambda p: nvrtc.image(p + _cuda.SOURCE, target), preambles))
        for preamble, image in zip(preambles, images, strict=True):
            _cuda.load(preamble, image, _index(device))


def _backend(least_team: int, in_global: bool) -> Compiled:
    final = Compiled(_Launcher(least_team, in_global, True), True)
    return Compiled(_Launcher(least_team, in_global, False), True, final)


BEST = _backend(1, False)
# The others take at least a warp or a block for each matrix, or leave shared memory unused.
BACKENDS = {
    "cuda": BEST,
    "cuda-warp": _backend(32, False),
    "cuda-block": _backend(64, False),
    "cuda-global": _backend(1, True),
}

_withdrawn: dict[torch.device, str] = {}
# A job is here from before its kernels are loaded, so no other thread takes them for checked.
_unchecked: list[tuple[_Launcher, Job, torch.device]] = []
_preparing = threading.Lock()


def suits(kernel: str, A: Tensor, K: int) -> bool:
    """Whether the kernels take a first operand ``(D, *batch, M, N)``. The batch plays no part."""
    global _must_warn
    M, N = A.shape[-2:]
    columns = max(N, K)
    fits = columns <= 64 and max(256, 2**14 // max(columns, 4)) >= M
    # The blocked eigh reads values on the host, which a CUDA graph cannot capture.
    if not (fits or (kernel == "eigh" and MISSING is None and _capturing(A.device))):
        return False
    if _must_warn:
        _must_warn = False
        warn(
            f"torch_utp has no CUDA kernels ({MISSING}), so CUDA tensors use the slower blocked "
            "backend. To get them, install torch_utp again on Linux, without UTP_CUDA=OFF."
        )
    return MISSING is None and A.device not in _withdrawn


def _index(device: torch.device) -> int:
    index: int = torch.cuda.current_stream(device).device.index
    return index


def _capturing(device: torch.device) -> bool:
    with torch.cuda.device(device):
        return torch.cuda.is_current_stream_capturing()


def _too_large(job: Job) -> MemoryError:
    return MemoryError(
        f"torch_utp: the workspace for {job[3]} coefficients of {job[4]}×{job[5]} is too large for "
        "the CUDA kernels. Use fewer coefficients, or smaller matrices."
    )


def _prepare(launcher: _Launcher, job: Job, device: torch.device) -> None:
    """Load what the job needs, and compare all that is new with the kernels of the CPU."""
    with _preparing:
        if device not in _withdrawn and (fault := _fault(launcher, job, device)):
            _withdrawn[device] = fault
            _unchecked[:] = [entry for entry in _unchecked if entry[2] != device]
            _require_health(device, fault)
            warn(
                f"torch_utp's CUDA kernels failed on {device} ({fault}), so that device uses the "
                f"slower blocked backend. `python -m torch_utp` tells more. {_SWITCH}"
            )
        if device in _withdrawn:
            raise Withdrawn(f"torch_utp's CUDA kernels failed: {_withdrawn[device]}. {_SWITCH}")


def _fault(launcher: _Launcher, job: Job, device: torch.device) -> str | None:
    try:
        if launcher.missing(job, device):
            _unchecked.append((launcher, job, device))
            launcher.load(job, device)
        # The check synchronizes, so it waits for a call outside capture.
        if not _capturing(device):
            for entry in [entry for entry in _unchecked if entry[2] == device]:
                launcher, job, _ = entry
                if not samples.agree(job, launcher.run, device, cpu.BEST.launch):
                    return f"{samples.NAMES[job[0]]} is wrong for {job[4]}×{job[5]} matrices"
                _unchecked.remove(entry)
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        return str(error)
    return None


def _require_health(device: torch.device, fault: str) -> None:
    """After a fault in a kernel, the GPU refuses all work until the process ends."""
    try:
        if not _capturing(device):
            torch.cuda.current_stream(device).synchronize()
    except RuntimeError as error:
        raise RuntimeError(
            f"torch_utp: {device} failed while our CUDA kernels were checked ({fault}), and cannot "
            f"be used again in this process. The kernels may be the cause. {_SWITCH}"
        ) from error
