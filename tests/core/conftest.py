import pytest
import torch

from torch_utp._backends import choice


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


def pytest_generate_tests(metafunc):
    if "compiled" in metafunc.fixturenames:
        names = choice.available(torch.device(metafunc.config.getoption("--device")).type)
        metafunc.parametrize("compiled", [x for x in names if x != "blocked"], indirect=True)


@pytest.fixture
def compiled(request):
    """Like `backend`, for what only the fused kernels promise."""
    with choice.forced(request.param):
        yield request.param
