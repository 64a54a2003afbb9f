"""`python -m torch_utp` describes this installation, and checks each of its backends."""

import platform
import sys

import torch

from . import __version__
from ._linalg.blocked_backend import BLOCKED
from ._runtime.backends import choice, cpu, cuda
from ._runtime.backends.selfcheck import first_mismatch


def _cuda_module() -> str:
    if cuda.MISSING is not None:
        return f"none ({cuda.MISSING})"
    major, minor = divmod(cuda._cuda.RUNTIME_VERSION // 10, 100)
    return f"runtime {major}.{minor}, architectures {cuda._cuda.ARCHITECTURES}"


def _describe(gpu: torch.device) -> str:
    major, minor = torch.cuda.get_device_capability(gpu)
    return f"{gpu} {torch.cuda.get_device_name(gpu)} ({major}.{minor})"


def _main() -> int:
    count = torch.cuda.device_count() if torch.cuda.is_available() else 0
    gpus = [torch.device("cuda", index) for index in range(count)]
    facts = {
        "torch_utp": __version__,
        "torch": f"{torch.__version__}, CUDA {torch.version.cuda or 'none'}",
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "Instruction set": f"{cpu.INSTRUCTION_SETS[0]}, threads: {torch.get_num_threads()}",
        "CUDA module": _cuda_module(),
        "GPUs": ", ".join(map(_describe, gpus)) or "none",
    }
    for name, value in facts.items():
        print(f"{name:<17}{value}")

    print("\nEach backend against the blocked one on the CPU:")
    failed = False
    for device in (torch.device("cpu"), *gpus):
        blocked = {} if device.type == "cpu" else {"blocked": BLOCKED}
        for name, backend in (blocked | choice.named(device.type)).items():
            try:
                fault = first_mismatch(backend, BLOCKED, device)
            except RuntimeError as error:
                fault = str(error)
            failed |= fault is not None
            print(f"  {device!s:<8}{name:<17}{f'FAILED: {fault}' if fault else 'ok'}", flush=True)
    return int(failed)


if __name__ == "__main__":
    sys.exit(_main())
