"""A pytest plugin that sends every CPU kernel's job to the program that FOREIGN_KERNELS names."""

import ctypes
import os
import shlex
import subprocess
import types

import pytest
import torch

from torch_utp._runtime.backends import cpu

OPERANDS = 8  # of a Job


def exchange(server, storages, job, layout):
    """Copy the storages into one block, have the job run there, and copy them back."""
    places, block = [], bytearray()
    for start, storage in storages.items():
        places.append((start, storage.nbytes(), len(block)))
        block += ctypes.string_at(start, storage.nbytes()) + bytes(-storage.nbytes() % 64)

    def moved(address):
        found = (at + address - start for start, size, at in places if 0 <= address - start < size)
        return next(found) if address else -1

    sizes, operands, (info, determined, option, rtol, *bits) = job[:7], job[7], job[8:]
    words = [len(block), layout, *map(int, sizes)]
    for x in [*operands, *[None] * (OPERANDS - len(operands))]:
        words += [moved(x[0]), *x[1:]] if x else [-1, 0, 0, 0, 0]
    words += [moved(info), moved(determined), int(option), rtol, int(bool(bits)), *(bits or (0, 0))]
    server.stdin.write(" ".join(map(str, words)).encode() + b"\n" + block)
    server.stdin.flush()
    answer = server.stdout.read(len(block))
    assert len(answer) == len(block), "the foreign program has ended"
    for start, size, at in places:
        ctypes.memmove(start, answer[at : at + size], size)


@pytest.fixture(autouse=True, scope="session")
def foreign_kernels():
    storages, data_ptr, jobs = {}, torch.Tensor.data_ptr, []

    def noting(X):
        storages[X.untyped_storage().data_ptr()] = X.untyped_storage()
        return data_ptr(X)

    def run(job, instruction_set, layout, threads):
        exchange(server, storages, job, layout)
        storages.clear()
        jobs.append(job[0])

    command = shlex.split(os.environ["FOREIGN_KERNELS"])
    with (
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(torch.Tensor, "data_ptr", noting)
        patch.setattr(cpu, "_cpu", types.SimpleNamespace(run=run))
        yield
    assert jobs, "no test has reached a kernel"
    print(f"\n{len(jobs)} jobs of {len(set(jobs))} kernels ran in the foreign program.")
