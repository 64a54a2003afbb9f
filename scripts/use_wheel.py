"""Tries an installed wheel: values, gradients, the compiled modules, and the OpenMP runtime."""

import inspect
import re
import sys
from pathlib import Path

import torch

import torch_utp
from torch_utp._runtime.backends import cpu, cuda, nvrtc

assert any(Path(torch_utp.__file__).parents[1].glob("torch_utp-*.dist-info")), "not installed"
assert cpu.MISSING is None, f"the wheel has no kernels: {cpu.MISSING}"
if sys.platform == "linux":
    assert cuda.MISSING is None, f"the wheel has no CUDA module: {cuda.MISSING}"
    runtimes = set(re.findall(r"\S*/lib[gi]?omp[^/\s]*", Path("/proc/self/maps").read_text()))
    assert len(runtimes) == 1, f"the wheel does not share torch's OpenMP runtime: {runtimes}"
if "--cuda-build" in sys.argv:
    assert torch.version.cuda is not None
    assert nvrtc.version()[0] == int(torch.version.cuda.split(".")[0])
    # All that torch_utp asks of torch.cuda, which a CPU build of torch only has stubs of.
    assert hasattr(torch._C._CudaStreamBase, "cuda_stream")
    assert hasattr(torch._C._CudaStreamBase, "device")
    assert hasattr(torch._C, "_cuda_isCurrentStreamCapturing")
    assert list(inspect.signature(torch.cuda.current_stream).parameters) == ["device"]
    assert torch.cuda.device(torch.device("cuda", 1)).idx == 1

torch.manual_seed(0)
for device in ["cpu"] + ["cuda"] * torch.cuda.is_available():
    A = torch.randn(3, 2, 3, 3, dtype=torch.float64, device=device)
    A = (A + A.mT).requires_grad_()
    torch.testing.assert_close(torch_utp.matmul(*torch_utp.qr(A)), A)
    w, V = torch_utp.eigh(A)
    torch.testing.assert_close(torch_utp.matmul(A, V), torch_utp.matmul(V, torch.diag_embed(w)))
    for function in (torch_utp.qr, lambda X: torch_utp.eigh(X + X.mT)):
        assert torch.autograd.gradcheck(function, A, check_forward_ad=True, fast_mode=True)
    torch.testing.assert_close(torch_utp.jet(torch.linalg.eigvalsh, A), w)
    print(f"The wheel works under torch {torch.__version__} on {device}.")
