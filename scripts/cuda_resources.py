"""Prints the table of registers, spills, shared memory and occupancy in docs/cuda.md.

ptxas gives the first two, in a build of the module. The launch plans come from the host runner.
Exits with 1 if a kernel for N <= 4 spills.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pybind11

ROOT = Path(__file__).parents[1]
sys.path[:0] = [str(ROOT), str(ROOT / "tests" / "cuda")]

import host_runner  # noqa: E402

from torch_utp._runtime.codes import Kernel  # noqa: E402

TREE = ROOT / "build" / "cuda-resources"
KERNELS = {
    "Qr": ("qr", Kernel.QR),
    "QrPullback": ("qr pullback", Kernel.QR_PULLBACK),
    "Eigh": ("eigh", Kernel.EIGH),
    "Resolvent": ("eigh pullback", Kernel.EIGH_BACKWARD),
    "Matmul": ("matmul", Kernel.MATMUL),
}
D, SIZES = 4, (2, 3, 4, 8, 16, 32)
# One multiprocessor of compute capability 8.0, which is device 2 of the host runner.
DEVICE, WARPS, BLOCKS, REGISTERS, SHARED, RESERVED = 2, 64, 32, 1 << 16, 164 << 10, 1 << 10


def compile_verbosely() -> str:
    """What ptxas says of sm_80 in a build like the default one."""
    environment = os.environ | {"TORCH_CUDA_ARCH_LIST": "7.5+PTX 8.0", "CUDAFLAGS": "-Xptxas=-v"}
    cmake = host_runner.tool("cmake")
    options = [
        f"-DPython_EXECUTABLE={sys.executable}",
        f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
    ]
    options += ["-DCMAKE_BUILD_TYPE=Release", f"-DCMAKE_MAKE_PROGRAM={host_runner.tool('ninja')}"]
    configure = [cmake, "-S", ROOT, "-B", TREE, "-G", "Ninja", *options]
    subprocess.run(configure, env=environment, check=True, stdout=sys.stderr)
    with open(TREE / "ptxas.log", "a") as log:  # a build that is up to date says nothing new
        subprocess.run([cmake, "--build", TREE, "--target", "_cuda"], check=True, stdout=log)
    return (TREE / "ptxas.log").read_text()


def parse(log: str) -> dict[tuple[str, str, int], tuple[int, int, int]]:
    """{(kernel, type, N or 0): (registers, stack, bytes spilled in it and in what it calls)}."""
    found = {}
    for section in log.split("Compiling entry function")[1:]:
        name = re.match(
            r" '\w*KernelTagINS\w+?\d+([A-Z]\w+?)EEE([fd])(?:Li(\d))?\w*' for 'sm_80'", section
        )
        if name:
            found[name[1], name[2], int(name[3] or 0)] = (
                int(re.findall(r"Used (\d+) registers", section)[0]),
                int(re.findall(r"(\d+) bytes stack frame", section)[0]),
                sum(map(int, re.findall(r"(\d+) bytes spill stores", section))),
            )
    return found


def occupancy(registers: int, threads: int, shared: int) -> float:
    """Resident warps as a share of the most. A warp takes registers from one of four files."""
    warps = threads // 32
    by_registers = REGISTERS // 4 // (-(-registers // 8) * 8 * 32) * 4 // warps
    by_shared = SHARED // (-(-(shared + RESERVED) // 128) * 128)
    return min(BLOCKS, WARPS // warps, by_registers, by_shared) * warps / WARPS


def main() -> int:
    resources = parse(compile_verbosely())
    host_runner.build()
    module = host_runner.Module("address")
    print("| Kernel | N | Team | Registers | Stack, B | Spills, B | Shared, KB | Occupancy, % |")
    print("|---|---|---|---|---|---|---|---|")
    for name, (title, kernel) in KERNELS.items():
        for N in SIZES:
            both = []
            for real in "fd":
                job = (kernel, real == "d", 10**6, D, N, N, N, (), 0, 0, 0, 0.0)
                team, teams, _, shared, _ = module.plan(job, 1, False, DEVICE)
                used = resources[name, real, N if team == 1 else 0]
                share = occupancy(used[0], team * teams, shared)
                both.append((*used, round(shared / 1024), round(100 * share)))
            cells = (f"{single} / {double}" for single, double in zip(*both, strict=True))
            print("|", " | ".join([title, str(N), str(team), *cells]), "|")
    module.close()
    return int(any(N and spills for (_, _, N), (_, _, spills) in resources.items()))


if __name__ == "__main__":
    sys.exit(main())
