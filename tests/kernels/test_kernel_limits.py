"""Large offsets, scarce memory, forks and the interpreter lock."""

import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest
import torch
from kernel_checks import every_kernel, gradient
from references import assert_qr, full_rank, randn

import torch_utp
from torch_utp._runtime import checks
from torch_utp._runtime.backends import choice, cpu

linux = pytest.mark.skipif(sys.platform != "linux", reason="relies on Linux's virtual memory")


@pytest.fixture(scope="module")
def vast():
    """8 GiB of addresses, of which only a few pages are ever touched."""
    try:
        return torch.empty(2**31 + 1000, dtype=torch.float32)
    except RuntimeError:
        pytest.skip("8 GiB cannot be reserved")


@pytest.mark.parametrize("axis", range(4))
@pytest.mark.parametrize("N", [2, 3, 5])
def test_offsets_beyond_32_bits(backend, vast, axis, N):
    A, B = (full_rank(N, (N,), N, N, torch.float32) for _ in "AB")
    strides = [N**2, N, 1]
    strides.insert(axis, 2**31 // (N - 1) + 1)
    X, Y = (vast.as_strided(A.shape, strides, at).copy_(Z) for at, Z in ((0, A), (500, B)))
    torch.testing.assert_close(every_kernel(X, Y), every_kernel(A, B), rtol=1e-3, atol=1e-4)


def test_a_very_tall_matrix_needs_no_square_factor():
    """One 100000×100000 matrix would take 80 GB."""
    A = randn(2, 100_000, 8)
    assert_qr(A, *torch_utp.qr(A), 1)
    # The squares of R sum to those of A.
    A_bar = gradient(lambda A: torch_utp.qr(A).R[0].square().sum() / 2, A, A.new_ones(()))
    torch.testing.assert_close(A_bar, torch_utp.taylor(A[0], order=1))


@pytest.mark.parametrize("name", cpu.BACKENDS)
def test_a_workspace_too_large_to_index_raises(name, monkeypatch):
    monkeypatch.setattr(checks, "MAX_ORDER", 2**25)
    A = torch.ones(1, 1, 1, device="cpu").expand(2**25, 1, 1)
    for f in torch_utp.qr, torch_utp.eigh, lambda A: torch_utp.matmul(A, A):
        with choice.forced(name), pytest.raises(MemoryError, match=r"workspace.*fewer coeff"):
            f(A)


SCRIPT = """
import os, resource, signal
import torch, torch_utp
from torch_utp._runtime import checks
from torch_utp._runtime.backends import choice

torch.set_num_threads(2)
small = torch.eye(3).expand(2, 5000, 3, 3)
assert torch_utp.eigvalsh(small).min() == 1

if (child := os.fork()) == 0:
    signal.alarm(60)
    os._exit(int(torch_utp.eigvalsh(small).numpy().min() != 1))
print("fork:", os.waitpid(child, 0)[1])

used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
with choice.forced("baseline-across"):
    for f in torch_utp.qr, torch_utp.eigh:
        try:
            f(torch.eye(128).expand(400, 128, 128))
        except MemoryError as error:
            print("refused:", error)
print("afterwards:", torch_utp.eigvalsh(small).min().item())
"""


@linux
def test_a_process_survives_a_fork_and_a_lack_of_memory():
    environment = os.environ | {"PYTHONPATH": str(Path(torch_utp.__file__).parents[1])}
    command = [sys.executable, "-c", SCRIPT]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    fork, *refusals, afterwards = result.stdout.splitlines()
    assert fork == "fork: 0" and afterwards == "afterwards: 1.0"
    assert ["no memory for the workspace" in line for line in refusals] == [True, True]


def test_python_runs_while_a_kernel_does():
    """With the lock held, no other thread could see results that are only partly written."""
    A = randn(2, 20_000, 5, 5).cpu()
    Q, R, info = torch.empty_like(A), torch.empty_like(A), torch.empty(20_000, device="cpu").int()
    progress, seen = info.numpy(), False
    for _ in range(200):
        progress[:] = -1
        worker = threading.Thread(target=cpu.BEST.qr, args=(A, Q, R, info, 0))
        worker.start()
        while worker.is_alive() and not seen:
            seen = progress[0] == 0 and progress[-1] == -1
        worker.join()
        if seen:
            break
    assert seen
