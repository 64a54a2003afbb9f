"""Compiles CUDA kernels as a user's machine would, and prints the table of docs/cuda.md.

Arguments name other kernels for it, such as svd or eigh_backward.

With --check it compiles each kernel for each kind of team instead. It exits with 1 on a warning,
and if a small kernel spills or has a load whose memory the compiler does not know.
"""

import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

from torch_utp import _cuda
from torch_utp._runtime.backends import nvrtc, samples
from torch_utp._runtime.backends.compiled import Job
from torch_utp._runtime.codes import Kernel

# One multiprocessor of compute capability 8.0.
WARPS, BLOCKS, REGISTERS, SHARED, RESERVED = 64, 32, 1 << 16, 164 << 10, 1 << 10
TABLE = "qr", "eigh"
# The least team, whether its workspace is global, and whether the launch is final.
Request = tuple[int, bool, bool]
BEST = 1, False, False
KINDS = {
    "Floating point": r"[FD](FMA|ADD|MUL)|MUFU",
    "Choices": r"[FD](SETP?|SEL|MNMX|CHK)|SEL",
    "Memory": r"(LD|ST)[GSL]?",
    "Integer and moves": r"U?(I(ADD3|MAD|SETP|MNMX|ABS)|LEA|P?LOP3|SHF|PRMT|MOV)|HFMA2|CS2R",
}


class Compiled(NamedTuple):
    team: int
    registers: int
    local: int  # bytes of a thread's stack
    spilled: int
    shared: int
    occupancy: float
    instructions: Counter[str]
    warnings: list[str]

    def count(self, pattern: str) -> int:
        return sum(n for name, n in self.instructions.items() if re.fullmatch(pattern, name))


def occupancy(registers: int, threads: int, shared: int) -> float:
    """Resident warps as a share of the most. A warp takes registers from one of four files."""
    warps = threads // 32
    by_registers = REGISTERS // 4 // (-(-registers // 8) * 8 * 32) * 4 // warps
    by_shared = SHARED // (-(-(shared + RESERVED) // 128) * 128)
    return min(BLOCKS, WARPS // warps, by_registers, by_shared) * warps / WARPS


def disassemble(code: bytes) -> Counter[str]:
    found = (path for folder in sys.path for path in Path(folder).glob("nvidia/*/bin/nvdisasm"))
    tool = next(found, None) or shutil.which("nvdisasm")
    if tool is None:
        sys.exit("nvdisasm was not found; get it with `pip install nvidia-cuda-nvdisasm`")
    with tempfile.NamedTemporaryFile() as file:
        file.write(code)
        file.flush()
        listing = subprocess.check_output([tool, "--print-code", file.name], text=True)
    return Counter(re.findall(r"\*/\s+(?:@!?U?P\w+ )?([A-Z][A-Z0-9]+)", listing))


def warnings_in(log: str) -> list[str]:
    return [line for line in log.splitlines() if "warning" in line.lower()]


def compile_pass(job: Job, request: Request = BEST, gpu: int = 80) -> Compiled:
    """The launch that does the common items. One before it is the same kernel's at D = 1."""
    preamble, _, team, teams, shared = _cuda.plan(job, request, SHARED - RESERVED)[-2:][0]
    code, log = nvrtc.build(preamble + _cuda.SOURCE, f"sm_{gpu}", ["--ptxas-options=-v"])
    registers = int(re.findall(r"Used (\d+) registers", log)[0])
    return Compiled(
        team,
        registers,
        max(map(int, re.findall(r"(\d+) bytes stack frame", log))),
        sum(map(int, re.findall(r"(\d+) bytes spill stores", log))),
        shared,
        occupancy(registers, team * teams, shared),
        disassemble(code),
        warnings_in(log),
    )


def table(names: Sequence[str]) -> Iterator[list[str]]:
    sizes = "Team", "Registers", "Stack, B", "Shared, KB", "Occupancy, %"
    yield ["Kernel", "N", *sizes, "Instructions", *(f"{x}, %" for x in KINDS), "Generic loads"]
    for kernel in (getattr(Kernel, name.upper()) for name in names):
        for N in (3, 4, 8, 16):
            both = [compile_pass(samples.outline(kernel, x, 4, N, N)) for x in (False, True)]
            figures = [
                (x.team, x.registers, x.local, round(x.shared / 1024), round(100 * x.occupancy))
                for x in both
            ]
            cells = [f"{single} / {double}" for single, double in zip(*figures, strict=True)]
            total = both[0].instructions.total()
            shares = [round(100 * both[0].count(pattern) / total) for pattern in KINDS.values()]
            generic = " / ".join(str(x.count("LD")) for x in both)
            yield [samples.NAMES[kernel], str(N), *cells, *map(str, (total, *shares)), generic]


def complaints() -> Iterator[str]:
    """Each kernel is real once and complex once. All else takes turns, which keeps this short."""
    cases = []
    # The resolvent is the code of the pullback of eigh.
    for turn, kernel in enumerate(sorted(samples.NAMES.keys() - {Kernel.RESOLVE})):
        is_double, is_complex = turn % 2 == 1, turn % 4 >= 2
        thread = samples.outline(kernel, is_double, 2, 2, 2, 1, is_complex)
        team = samples.outline(kernel, not is_double, 2, 2, 2, 1, not is_complex)
        if kernel < Kernel.SCHUR:  # the others have one dtype, and no lone threads
            cases.append((thread, (1, False, kernel in (Kernel.LU, Kernel.SVD)), 80))
        cases.append((team, (2, False, kernel == Kernel.FUNCTION), (75, 90, 120)[turn % 3]))
    cases += [
        (samples.outline(Kernel.QR, False, 9, 70, 20), (1, True, False), 80),
        (samples.outline(Kernel.EIGH, True, 1, 20, 20), (64, False, False), 80),
    ]
    for job, request, gpu in cases:
        result = compile_pass(job, request, gpu)
        name = f"{samples.NAMES[job[0]]}, team of {result.team}, sm_{gpu}"
        print(f"{name}: {result.registers} registers, {result.local} bytes of stack", flush=True)
        yield from (f"{name}: {line}" for line in result.warnings)
        generic = result.count("LD|ST")
        if result.spilled or generic:
            yield f"{name}: {result.spilled} bytes spilled, {generic} generic accesses"
    # Of the code for ties only the warnings are judged, and optimizing it takes long.
    for kernel in (Kernel.EIGH, Kernel.EIGH_BACKWARD, Kernel.SVD, Kernel.SVD_PULLBACK):
        for is_complex in (False, True):
            job = samples.outline(kernel, is_complex == (kernel % 2 == 0), 2, 3, 3, 1, is_complex)
            preamble = _cuda.plan(job, (1, False, kernel >= Kernel.SVD), SHARED - RESERVED)[-1][0]
            _, log = nvrtc.build(preamble + _cuda.SOURCE, "compute_80", ["--Ofast-compile=max"])
            yield from (f"the ties of {samples.NAMES[kernel]}: {line}" for line in warnings_in(log))


def main() -> int:
    if "--check" in sys.argv:
        found = list(complaints())
        print(*found or ["The device code compiles without a complaint."], sep="\n")
        return int(bool(found))
    for number, row in enumerate(table(sys.argv[1:] or TABLE)):
        print("|", " | ".join(row), "|", flush=True)
        if number == 0:
            print("|---" * len(row) + "|")
    return 0


if __name__ == "__main__":
    sys.exit(main())
