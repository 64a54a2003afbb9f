"""Compiling CUDA source with the NVRTC that comes with torch, through a cache on disk."""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

# The kernels spell out their fused multiply-adds, so that every team rounds alike.
OPTIONS = ("--std=c++17", "--fmad=false", "--device-as-default-execution-space")
_DIGEST = hashlib.sha256().digest_size


class Failure(RuntimeError):
    """NVRTC is not there, or it refused."""


def _candidates() -> Iterator[str]:
    """Only torch's own major version is sure to suit the driver."""
    majors = [torch.version.cuda.split(".")[0]] if torch.version.cuda else ["13", "12"]
    for major in majors:
        name = f"libnvrtc.so.{major}"
        yield name  # torch has usually loaded it
        for folder in sys.path:
            yield from map(str, Path(folder).glob(f"nvidia/*/lib/{name}"))
        for home in (os.environ.get("CUDA_HOME"), "/usr/local/cuda"):
            yield from map(str, Path(home).glob(f"lib*/{name}") if home else ())


@functools.cache
def _library() -> ctypes.CDLL:
    for name in _candidates():
        with contextlib.suppress(OSError):
            library = ctypes.CDLL(name)
            # NVRTC opens its other half by name alone, and not every release looks beside itself.
            for builtins in Path(name).parent.glob("libnvrtc-builtins.so.*") if "/" in name else ():
                ctypes.CDLL(str(builtins))
            library.nvrtcGetErrorString.restype = ctypes.c_char_p
            return library
    package = "-cu12" if (torch.version.cuda or "").startswith("12.") else ""
    raise Failure(f"NVRTC was not found; get it with `pip install nvidia-cuda-nvrtc{package}`")


def _call(name: str, *arguments: object) -> None:
    if result := getattr(_library(), name)(*arguments):
        raise Failure(f"{name} failed: {_library().nvrtcGetErrorString(result).decode()}")


def version() -> tuple[int, int]:
    major, minor = ctypes.c_int(), ctypes.c_int()
    _call("nvrtcVersion", ctypes.byref(major), ctypes.byref(minor))
    return major.value, minor.value


def target(capability: tuple[int, int]) -> str:
    """Machine code for that GPU, or PTX for the driver to finish if the GPU is newer than NVRTC."""
    count, wanted = ctypes.c_int(), 10 * capability[0] + capability[1]
    _call("nvrtcGetNumSupportedArchs", ctypes.byref(count))
    known = (ctypes.c_int * count.value)()
    _call("nvrtcGetSupportedArchs", known)
    usable = [number for number in known if 70 <= number <= wanted]
    if not usable:
        oldest = max(70, min(known)) / 10
        raise Failure(f"compute capability {wanted / 10} is too old, as {oldest} is needed")
    best = max(usable)
    # Machine code runs on the later GPUs of its own generation.
    return f"{'sm' if best // 10 == capability[0] else 'compute'}_{best}"


def _output(program: ctypes.c_void_p, kind: str) -> bytes:
    size = ctypes.c_size_t()
    _call(f"nvrtcGet{kind}Size", program, ctypes.byref(size))
    contents = ctypes.create_string_buffer(size.value)
    _call(f"nvrtcGet{kind}", program, contents)
    return contents.raw


def build(source: str, architecture: str, options: Sequence[str] = ()) -> tuple[bytes, str]:
    """What the driver loads, and what the compiler said. Other threads run meanwhile."""
    flags = [flag.encode() for flag in (*OPTIONS, f"--gpu-architecture={architecture}", *options)]
    program = ctypes.c_void_p()
    _call("nvrtcCreateProgram", ctypes.byref(program), source.encode(), b"utp.cu", 0, None, None)
    try:
        array = (ctypes.c_char_p * len(flags))(*flags)
        failed = _library().nvrtcCompileProgram(program, len(flags), array)
        log = _output(program, "ProgramLog").rstrip(b"\0").decode(errors="replace")
        if failed:
            raise Failure(f"NVRTC could not compile a kernel for {architecture}: {log}")
        return _output(program, "CUBIN" if architecture.startswith("sm") else "PTX"), log
    finally:
        _call("nvrtcDestroyProgram", ctypes.byref(program))


def cache_folder() -> Path:
    if own := os.environ.get("TORCH_UTP_CACHE"):
        return Path(own)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "torch_utp")


def image(source: str, architecture: str) -> bytes:
    """`build`, unless a process has done it before. A cache that cannot be used is passed over."""
    key = hashlib.sha256(repr((source, architecture, OPTIONS, version())).encode()).hexdigest()
    path = cache_folder() / f"{architecture}-{key[:32]}"
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if stored[:_DIGEST] == hashlib.sha256(stored[_DIGEST:]).digest():
            return stored[_DIGEST:]
    code, _ = build(source, architecture)
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        # The ranks of one job may all come here at once.
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            draft = Path(scratch, path.name)
            draft.write_bytes(hashlib.sha256(code).digest() + code)
            draft.replace(path)
    return code
