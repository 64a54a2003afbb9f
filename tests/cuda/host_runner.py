"""The CUDA path without a GPU: csrc/cuda built for the host, and a stand-in for torch.cuda.

host/ holds the imaginary driver, and the server that keeps each sanitizer in its own process.
float64 runs under ThreadSanitizer, and float32 under ASan and UBSan.
"""

import contextlib
import ctypes
import fcntl
import os
import pickle
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import torch

from torch_utp._runtime.backends import compiled, cuda, samples
from torch_utp._runtime.codes import Kernel, Use

HOST = Path(__file__).parent / "host"
BUILD = Path(__file__).parents[2] / "build" / "cuda-host"
REAL = getattr(cuda, "_cuda", None)
SHARED_LIMITS = 163 << 10, 64 << 10, 163 << 10  # of the devices in host/driver.cpp
REGISTERS, SHARED, GLOBAL = range(3)
LIBRARIES = {"thread": "libtsan.so", "address": "libasan.so"}


def tool(name):
    return shutil.which(name, path=sysconfig.get_path("scripts")) or name


def build():
    """Bring both drivers up to date. Parallel test workers take turns."""
    BUILD.mkdir(parents=True, exist_ok=True)
    options = ["-DCMAKE_CXX_COMPILER=g++", f"-DCMAKE_MAKE_PROGRAM={tool('ninja')}"]
    configure = ["-S", HOST, "-B", BUILD, "-G", "Ninja", *options]
    with open(BUILD / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for arguments in (configure, ["--build", BUILD]):
            subprocess.run([tool("cmake"), *arguments], check=True, stdout=sys.__stderr__)


class Crash(Exception):
    """The server ended. The message is what it, or its sanitizer, said."""


class Server:
    def __init__(self, sanitizer):
        self.sanitizer, self.server = sanitizer, None

    def close(self):
        """End the server, and return what it said."""
        server, self.server = self.server, None
        if server is None:
            return ""
        server.communicate()
        with self.log:
            self.log.seek(0)
            return f"exit status {server.returncode}\n{self.log.read()}"

    def _start(self):
        libraries = [
            subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
            for name in (LIBRARIES[self.sanitizer], "libstdc++.so")
        ]
        environment = os.environ | {
            "LD_PRELOAD": " ".join(libraries),
            "LD_LIBRARY_PATH": str(BUILD / self.sanitizer),
            "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0",
            "ASAN_OPTIONS": "detect_leaks=0",
        }
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.server = subprocess.Popen(
            [sys.executable, "-S", HOST / "server.py", REAL.__file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=environment,
        )

    def call(self, name, *arguments):
        if self.server is None:
            self._start()
        try:
            pickle.dump((name, arguments), self.server.stdin)
            self.server.stdin.flush()
            error, value = pickle.load(self.server.stdout)
        except (EOFError, BrokenPipeError):
            raise Crash(self.close()) from None
        if error is not None:
            raise {"Failure": REAL.Failure, "MemoryError": MemoryError}[error](value)
        return value


class Plan(NamedTuple):
    preamble: str
    place: int
    team: int
    teams: int
    shared: int


def plan(job, request=(1, False, False), device=0):
    """One for each launch that the job takes."""
    return [Plan(*x) for x in REAL.plan(job, request, SHARED_LIMITS[device])]


class Module:
    """Stands in for torch_utp._cuda, on the memory of CPU tensors."""

    SOURCE = ""

    def __init__(self):
        self.servers = Server("address"), Server("thread")  # by is_double
        self.launches = []  # (job, plans)

    def missing(self, job, *rest):
        return self.servers[job[1]].call("missing", job, *rest)

    def load(self, preamble, *rest):
        return self.servers["double" in preamble].call("load", preamble, *rest)

    def workspace_bytes(self, job, *rest):
        return self.servers[job[1]].call("workspace_bytes", job, *rest)

    def launch(self, job, request, device, stream, workspace, size):
        target = job, request, device
        self.launches.append((job, plan(*target)))
        spans, results = _spans(job)
        memory = {at: (low, ctypes.string_at(at - low, n)) for at, (low, n) in spans.items()}
        after = self.servers[job[1]].call("launch", *target, stream, size, memory)
        for at, (low, contents) in memory.items():
            if at in results:
                ctypes.memmove(at - low, after[at], len(contents))
            else:
                assert after[at] == contents, "the kernel wrote to an input"

    def state(self, **changes):
        """Read or set `host_state` of host/driver.cpp, for float64."""
        return SimpleNamespace(**self.servers[True].call("state", changes))

    def close(self):
        """Forget every kernel that was loaded."""
        for server in self.servers:
            server.close()


def _spans(job):
    """({address: (bytes before it, bytes in all)}, the addresses of the results)."""
    _, is_double, batch, _, _, N, _, operands, info, determined = job[:10]
    size, inputs = 8 if is_double else 4, len(compiled.AXES[job[0]])
    if job[0] == Kernel.FUNCTION and job[10] == Use.FACTORS:
        inputs = 2
    reaches = {info: [(0, 4 * batch)], determined: [(0, 4 * batch * N)]}
    for operand, (D, rows, columns, is_complex) in zip(operands, samples.shapes(job), strict=False):
        if operand is not None:
            shape = D, batch, rows, columns * (1 + is_complex)
            steps = [size * s * (n - 1) for s, n in zip(operand[1:], shape, strict=True)]
            reach = -sum(min(s, 0) for s in steps), sum(max(s, 0) for s in steps) + size
            reaches.setdefault(operand[0], []).append(reach)
    reaches.pop(0, None)
    widest = {at: [max(side) for side in zip(*pairs, strict=True)] for at, pairs in reaches.items()}
    results = {info, determined, *(x[0] for x in operands[inputs:] if x is not None)}
    return {at: (low, low + high) for at, (low, high) in widest.items()}, results


class TorchCuda:
    """What torch_utp asks of torch.cuda. Every tensor counts as being on GPU `index`."""

    def __init__(self):
        self.index, self.stream, self.capturing, self.guarded = 0, 0, False, False

    @contextlib.contextmanager
    def device(self, device):
        before, self.guarded = self.guarded, True
        try:
            yield
        finally:
            self.guarded = before

    def current_stream(self, device):
        device = torch.device("cuda", self.index)
        return SimpleNamespace(device=device, cuda_stream=self.stream, synchronize=self.synchronize)

    def synchronize(self):
        assert not self.capturing

    def get_device_capability(self, device):
        return 8, 0

    def is_current_stream_capturing(self):
        assert self.guarded, "torch answers this for the current device"
        return self.capturing


if __name__ == "__main__":
    build()
