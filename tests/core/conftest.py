import pytest
import torch


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


@pytest.fixture
def compiled(backend):
    """Narrows `backend` to the fused kernels."""
    if backend == "blocked":
        pytest.skip("a promise of the compiled kernels")
    return backend
