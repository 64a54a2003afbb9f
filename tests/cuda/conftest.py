import counting
import host_runner
import pytest
import torch

from torch_utp._runtime import late
from torch_utp._runtime.backends import cuda, nvrtc, samples


@pytest.fixture(scope="session")
def _module():
    if host_runner.REAL is None:
        pytest.skip("there is no CUDA module")
    host_runner.build()
    torch.overrides.get_overridable_functions()  # torch lists them once, and must find its own
    module = host_runner.Module()
    yield module
    module.close()


@pytest.fixture
def checking_gpu(_module, monkeypatch):
    """CPU tensors take the CUDA path, on an imaginary GPU."""
    fake = host_runner.TorchCuda()
    fake.module = _module
    _module.launches.clear()
    _module.state(skipped_barrier=0, failing_call=0, launches=0)
    for name in (
        "device",
        "current_stream",
        "is_current_stream_capturing",
        "get_device_capability",
    ):
        monkeypatch.setattr(torch.cuda, name, getattr(fake, name))
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(nvrtc, "target", lambda capability: "host")
    monkeypatch.setattr(nvrtc, "image", lambda source, target: source.encode())
    monkeypatch.setattr(cuda, "_cuda", _module)
    monkeypatch.setattr(cuda, "_withdrawn", {})
    monkeypatch.setattr(cuda, "_unchecked", [])
    monkeypatch.setattr(late, "_tallies", {})
    monkeypatch.setattr(late, "_watcher", None)
    with torch.device("cpu"):
        yield fake


@pytest.fixture
def gpu(checking_gpu, monkeypatch):
    """The same, where every new kernel passes its check without a launch."""
    monkeypatch.setattr(samples, "agree", lambda *_: True)
    return checking_gpu


@pytest.fixture
def costs(gpu, monkeypatch):
    """The same, where the CPU's kernels do the work, and launches and waits can be counted."""
    mode = counting.Costs()
    monkeypatch.setattr(gpu.module, "launch", mode.launch)
    monkeypatch.setattr(gpu.module, "workspace_bytes", lambda *_: 0)
    return mode
