import host_runner
import pytest
import torch

from torch_utp._runtime.backends import cuda


@pytest.fixture(scope="session")
def _modules():
    host_runner.build()
    modules = {name: host_runner.Module(name) for name in host_runner.LIBRARIES}
    yield modules
    for module in modules.values():
        module.close()


@pytest.fixture
def sanitizer():
    return "address"


@pytest.fixture
def gpu(_modules, sanitizer, monkeypatch):
    """CPU tensors take the CUDA path, on an imaginary GPU that has passed its first check."""
    fake = host_runner.TorchCuda()
    fake.module = _modules[sanitizer]
    fake.module.launches.clear()
    fake.module.state(skipped_barrier=0, failing_call=0, launches=0)
    for name in ("device", "current_stream", "is_current_stream_capturing"):
        monkeypatch.setattr(torch.cuda, name, getattr(fake, name))
    monkeypatch.setattr(torch.Tensor, "is_cuda", True)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    monkeypatch.setattr(cuda, "_cuda", fake.module, raising=False)
    monkeypatch.setattr(cuda, "MISSING", None)
    monkeypatch.setattr(cuda, "_admitted", {torch.device("cpu"): True})
    with torch.device("cpu"):
        yield fake
