"""`python -m torch_utp` describes this installation, and checks each of its backends."""

import argparse
import platform
import sys
from collections.abc import Sequence

import torch

from . import __version__, _benchmark
from ._linalg.blocked_backend import BLOCKED
from ._runtime.backends import choice, cpu, cuda, nvrtc
from ._runtime.backends.protocol import Backend
from ._runtime.backends.selfcheck import SHAPES, first_mismatch

# Each shape is compiled anew on a GPU. These take a thread, and a team.
_GPU_SHAPES = ((35, 3, 3), (5, 7, 5))


def _cuda_kernels() -> str:
    if cuda.MISSING is not None:
        return f"none ({cuda.MISSING})"
    try:
        major, minor = nvrtc.version()
    except nvrtc.Failure as error:
        return f"none ({error})" if torch.version.cuda else "none (this torch has no CUDA)"
    return f"compiled at first use by NVRTC {major}.{minor}, and kept in {nvrtc.cache_folder()}"


def _describe(gpu: torch.device) -> str:
    major, minor = torch.cuda.get_device_capability(gpu)
    return f"{gpu} {torch.cuda.get_device_name(gpu)} ({major}.{minor})"


def _check(gpus: Sequence[torch.device]) -> bool:
    print("Each backend against the blocked one on the CPU:")
    passed = True
    for device in (torch.device("cpu"), *gpus):
        backends: dict[str, Backend] = dict(choice.named(device.type))
        shapes = _GPU_SHAPES if device in gpus else SHAPES
        if device in gpus:
            backends = {"blocked": BLOCKED} | ({"cuda": cuda.BEST} if backends else {})
        for name, backend in backends.items():
            try:
                fault = first_mismatch(backend, BLOCKED, device, shapes)
            except RuntimeError as error:
                fault = str(error)
            passed &= fault is None
            print(f"  {device!s:<8}{name:<17}{f'FAILED: {fault}' if fault else 'ok'}", flush=True)
    return passed


def _time(device: torch.device) -> bool:
    passed = True
    for line, right in _benchmark.table(device):
        print(line, flush=True)
        passed &= right
    return passed


def _main(arguments: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser("python -m torch_utp", description=__doc__)
    parser.add_argument(
        "--benchmark",
        action="store_true",
        help="check and time qr and eigh against torch, on the first GPU if there is one",
    )
    benchmark = parser.parse_args(arguments).benchmark
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    gpus = [torch.device("cuda", index) for index in range(count)]
    kernels = f"no kernels ({cpu.MISSING})" if cpu.MISSING else cpu.INSTRUCTION_SETS[0]
    facts = {
        "torch_utp": __version__,
        "torch": f"{torch.__version__}, CUDA {torch.version.cuda or 'none'}",
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Instruction set": f"{kernels}, threads: {torch.get_num_threads()}",
        "CUDA kernels": _cuda_kernels(),
        "GPUs": ", ".join(map(_describe, gpus)) or "none",
    }
    for name, value in facts.items():
        print(f"{name:<17}{value}")
    print()
    device = gpus[0] if gpus else torch.device("cpu")
    return int(not (_time(device) if benchmark else _check(gpus)))


if __name__ == "__main__":
    sys.exit(_main(sys.argv[1:]))
