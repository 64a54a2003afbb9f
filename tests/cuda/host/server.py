"""Serves calls to a host build of torch_utp._cuda, in a process with the sanitizer loaded.

It does not import torch, so it starts at once. Each operand is copied to an allocation of its own
exact size, as it would be to a GPU, so AddressSanitizer sees any access beyond it.
"""

import ctypes
import pickle
import signal
import sys

import _cuda

libc = ctypes.CDLL(None)
libc.malloc.restype, libc.malloc.argtypes = ctypes.c_void_p, [ctypes.c_size_t]
libc.free.argtypes = [ctypes.c_void_p]


class State(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_long)
        for name in ("skipped_barrier", "failing_call", "launches", "device", "stream")
    )


_state = State.in_dll(ctypes.CDLL(_cuda.__file__), "host_state")
plan = _cuda.plan


def state(changes):
    for name, value in changes.items():
        setattr(_state, name, value)
    return {name: getattr(_state, name) for name, _ in State._fields_}


def launch(job, least_team, in_global, device, stream, workspace_bytes, memory):
    """`memory` maps each address in the job to (bytes before it, contents). Returns contents."""
    memory = memory | {"workspace": (0, b"\xff" * workspace_bytes)}
    starts = {key: libc.malloc(len(contents)) for key, (_, contents) in memory.items()}
    moved = {0: 0}
    for key, (before, contents) in memory.items():
        ctypes.memmove(starts[key], contents, len(contents))
        moved[key] = starts[key] + before
    *sizes, operands, info, determined, option, rtol = job
    operands = [x and (moved[x[0]], *x[1:]) for x in operands]
    job = (*sizes, operands, moved[info], moved[determined], option, rtol)
    try:
        workspace = moved["workspace"] if workspace_bytes else 0
        _cuda.launch(job, least_team, in_global, device, stream, workspace, workspace_bytes)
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
