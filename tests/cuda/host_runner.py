"""The CUDA path without a GPU: csrc/cuda built for the host, and a stand-in for torch.cuda.

host/ holds the imaginary runtime, and the server that keeps each sanitizer in its own process.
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

import pybind11
import torch

from torch_utp._runtime.codes import Kernel

HOST = Path(__file__).parent / "host"
BUILD = Path(__file__).parents[2] / "build" / "cuda-host"
LIBRARIES = {"thread": "libtsan.so", "address": "libasan.so"}


def tool(name):
    return shutil.which(name, path=sysconfig.get_path("scripts")) or name


def build():
    """Bring both modules up to date. Parallel test workers take turns."""
    BUILD.mkdir(parents=True, exist_ok=True)
    options = {
        "CMAKE_CXX_COMPILER": "g++",
        "CMAKE_MAKE_PROGRAM": tool("ninja"),
        "Python_EXECUTABLE": sys.executable,
        "pybind11_DIR": pybind11.get_cmake_dir(),
    }
    configure = [
        "-S",
        HOST,
        "-B",
        BUILD,
        "-G",
        "Ninja",
        *(f"-D{k}={v}" for k, v in options.items()),
    ]
    with open(BUILD / "lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for arguments in (configure, ["--build", BUILD]):
            subprocess.run([tool("cmake"), *arguments], check=True, stdout=sys.__stderr__)


class Crash(Exception):
    """The server ended. The message is what it, or its sanitizer, said."""


class Module:
    """Stands in for torch_utp._cuda, on the memory of CPU tensors."""

    ARCHITECTURES, RUNTIME_VERSION = "host", 13020

    class Failure(RuntimeError):
        pass

    def __init__(self, sanitizer):
        self.sanitizer, self.server = sanitizer, None
        self.launches = []  # (job, plan, address of the workspace)

    def plan(self, *arguments):
        return self._call("plan", *arguments)

    def launch(self, job, least_team, in_global, device, stream, workspace, size):
        self.launches.append((job, self.plan(job, least_team, in_global, device), workspace))
        spans, results = _spans(job)
        memory = {at: (low, ctypes.string_at(at - low, n)) for at, (low, n) in spans.items()}
        after = self._call("launch", job, least_team, in_global, device, stream, size, memory)
        for at, (low, contents) in memory.items():
            if at in results:
                ctypes.memmove(at - low, after[at], len(contents))
            else:
                assert after[at] == contents, "the kernel wrote to an input"

    def state(self, **changes):
        """Read or set `host_state` of host/runtime.cpp."""
        return SimpleNamespace(**self._call("state", changes))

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
            "PYTHONPATH": str(BUILD / self.sanitizer),
            "TSAN_OPTIONS": "halt_on_error=1 atexit_sleep_ms=0",
            "ASAN_OPTIONS": "detect_leaks=0",
        }
        self.log = tempfile.TemporaryFile("w+")  # noqa: SIM115
        self.server = subprocess.Popen(
            [sys.executable, "-S", HOST / "server.py"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self.log,
            env=environment,
        )

    def _call(self, name, *arguments):
        if self.server is None:
            self._start()
        try:
            pickle.dump((name, arguments), self.server.stdin)
            self.server.stdin.flush()
            error, value = pickle.load(self.server.stdout)
        except (EOFError, BrokenPipeError):
            raise Crash(self.close()) from None
        if error is not None:
            raise {"Failure": self.Failure, "MemoryError": MemoryError}[error](value)
        return value


def _spans(job):
    """({address: (bytes before it, bytes in all)}, the addresses of the results)."""
    kernel, is_double, batch, D, M, N, K, operands, info, determined = job[:10]
    tall, square, vector = (M, N), (N, N), (1, N)
    backward = [square, vector, square, vector, square], [square]
    inputs, outputs = {
        Kernel.QR: ([tall], [tall, square]),
        Kernel.QR_PULLBACK: ([tall, square, tall, square], [tall]),
        Kernel.EIGH: ([square], [vector, square]),
        Kernel.EIGH_BACKWARD: backward,
        Kernel.RESOLVE: backward,
        Kernel.MATMUL: ([tall, (N, K)], [(M, K)]),
    }[kernel]
    size, reaches = (
        8 if is_double else 4,
        {info: [(0, 4 * batch)], determined: [(0, 4 * batch * N)]},
    )
    for operand, shape in zip(operands, inputs + outputs, strict=True):
        if operand is not None:
            steps = [
                size * s * (n - 1) for s, n in zip(operand[1:], (D, batch, *shape), strict=True)
            ]
            reach = -sum(min(s, 0) for s in steps), sum(max(s, 0) for s in steps) + size
            reaches.setdefault(operand[0], []).append(reach)
    reaches.pop(0, None)
    widest = {at: [max(side) for side in zip(*pairs, strict=True)] for at, pairs in reaches.items()}
    results = {info, determined, *(x[0] for x in operands[len(inputs) :] if x is not None)}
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
        assert self.guarded
        return SimpleNamespace(device=torch.device("cuda", self.index), cuda_stream=self.stream)

    def is_current_stream_capturing(self):
        assert self.guarded, "torch answers this for the current device"
        return self.capturing


if __name__ == "__main__":
    build()
