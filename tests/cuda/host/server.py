"""Serves calls to torch_utp._cuda, in a process with a sanitizer and the imaginary driver.

It does not import torch, so it starts at once. Each operand is copied to an allocation of its own
exact size, as it would be to a GPU, so AddressSanitizer sees any access beyond it.
"""

import ctypes
import importlib.util
import pickle
import signal
import sys

_cuda = importlib.util.module_from_spec(
    importlib.util.spec_from_file_location("_cuda", sys.argv[1])
)
_cuda.__spec__.loader.exec_module(_cuda)

libc = ctypes.CDLL(None)
libc.malloc.restype, libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
libc.free.argtypes = [ctypes.c_void_p]


class State(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_long)
        for name in (
            "skipped_barrier",
            "failing_call",
            "launches",
            "device",
            "stream",
            "blocks",
            "contexts",
            "capture_mode",
        )
    )


_state = State.in_dll(ctypes.CDLL("libcuda.so.1"), "host_state")
missing, load, workspace_bytes = _cuda.missing, _cuda.load, _cuda.workspace_bytes


def state(changes):
    for name, value in changes.items():
        setattr(_state, name, value)
    return {name: getattr(_state, name) for name, _ in State._fields_}


def launch(job, request, device, stream, size, memory):
    """`memory` maps each address in the job to (bytes before it, contents). Returns contents."""
    memory = memory | {"workspace": (0, b"\xff" * size)}
    starts = {key: libc.malloc(len(contents)) for key, (_, contents) in memory.items()}
    moved = {0: 0}
    for key, (before, contents) in memory.items():
        ctypes.memmove(starts[key], contents, len(contents))
        moved[key] = starts[key] + before
    operands = [x and (moved[x[0]], *x[1:]) for x in job[7]]
    job = (*job[:7], operands, moved[job[8]], moved[job[9]], *job[10:])
    try:
        workspace = moved["workspace"] if size else 0
        _cuda.launch(job, request, device, stream, workspace, size)
        del memory["workspace"]
        return {key: ctypes.string_at(starts[key], len(x[1])) for key, x in memory.items()}
    finally:
        for start in starts.values():
            libc.free(start)


while sys.stdin.buffer.peek(1):
    name, arguments = pickle.load(sys.stdin.buffer)
    signal.alarm(300)  # ends a kernel that hangs
    try:
        answer = None, globals()[name](*arguments)
    except (_cuda.Failure, MemoryError) as error:
        answer = type(error).__name__, str(error)
    signal.alarm(0)
    pickle.dump(answer, sys.stdout.buffer)
    sys.stdout.buffer.flush()
