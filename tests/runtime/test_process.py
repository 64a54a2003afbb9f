"""What a call does to the process around it: its memory, and Ctrl-C."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_utp
from torch_utp._runtime import memory

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc, and sends signals")


def run(program):
    environment = os.environ | {"PYTHONPATH": str(Path(torch_utp.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", program], env=environment, check=True, timeout=300)


@linux
def test_memory_that_the_user_frees_goes_back_to_the_system():
    run("""
import resource, torch, torch_utp
def resident():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize()
torch_utp.qr(torch.randn(4, 500, 8, 8))
before = resident()
blocks = [(torch.ones(2**22), torch.ones(10_000)) for _ in range(25)]
assert resident() - before > 350e6
small = [pair[1] for pair in blocks]
del blocks
assert resident() - before < 40e6, resident() - before
""")


def large():
    return torch.randn(2, 1000, 8, 8, device="cpu")


HOLDERS = {
    "tensor": (lambda X: X, lambda X: X),
    "view": (lambda X: X.mT, lambda X: X.mT),
    "array": (torch.Tensor.numpy, torch.from_numpy),
    "capsule": (torch.to_dlpack, torch.from_dlpack),
    "storage": (torch.Tensor.untyped_storage, lambda S: large().set_(S, 0, large().shape)),
    "graph": (lambda X: X * large().requires_grad_(), lambda Y: Y.grad_fn._saved_self),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_result_that_is_held_in_any_way_is_never_reused(holder):
    hold, read = HOLDERS[holder]
    Q = torch_utp.qr(large()).Q
    expected, held = Q.clone(), hold(Q)
    del Q
    others = [torch_utp.qr(large()) for _ in range(10)]
    assert torch.equal(read(held), expected) and not torch.equal(others[0].Q, expected)


@pytest.mark.parametrize("use", [torch.Tensor.share_memory_, torch.Tensor.numpy, lambda X: X])
def test_a_result_is_an_ordinary_tensor_whatever_became_of_the_last(use):
    for X in torch_utp.qr(large()):
        use(X)
    del X
    for X in torch_utp.qr(large()):
        assert not X.is_shared() and X.untyped_storage().nbytes() == X.nbytes
        expected = X.clone()
        assert torch.equal(X.resize_(3, 1000, 8, 8)[:2], expected)


@pytest.mark.skipif(not memory._REUSES, reason="an untested torch reuses nothing")
def test_a_loop_reuses_its_results_within_a_bound():
    first = {id(X.untyped_storage()) for X in torch_utp.qr(large())}
    assert {id(X.untyped_storage()) for X in torch_utp.qr(large())} == first
    for batch in range(20_000, 20_005):
        torch_utp.qr(large()[:, :1].expand(-1, batch, -1, -1))
    assert 0 < sum(storage.nbytes() for storage in memory._recent) <= memory.MOST_BYTES


@linux
def test_ctrl_c_stops_a_long_call():
    """Each call would outlast the test's timeout, or say that it has ended."""
    run("""
import signal, torch, torch_utp
from torch_utp._runtime.backends import cpu
signal.signal(signal.SIGALRM, signal.default_int_handler)

def stops(function, *args):
    signal.setitimer(signal.ITIMER_REAL, 0.3)
    try:
        function(*args)
    except KeyboardInterrupt:
        return
    raise AssertionError("the call ran to its end")

A = torch.zeros(50_000, 2, 16, 16)
A[0] = torch.arange(1, 17).diag()
for threads in 1, 2:
    torch.set_num_threads(threads)
    stops(torch_utp.eigh, A)
    stops(torch_utp.qr, A[:, :1])
    # A large batch of quick items.
    X, w = A[:40, :1].expand(-1, 10**5, -1, -1), torch.empty(40, 10**5, 16)
    info = torch.full((10**5,), -1, dtype=torch.int32)
    stops(cpu.BEST.eigh, X, w, None, info, None, None, 0.0, False)
    assert (info == -1).any()
assert torch.equal(torch_utp.eigvalsh(A[:2])[0, 0], torch.arange(1.0, 17))
""")
