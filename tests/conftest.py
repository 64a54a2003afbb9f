from pathlib import Path

import pytest
import torch

import torch_utp
from torch_utp._runtime.backends import choice


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the device on which tests make tensors")
    parser.addoption("--package", help="fail unless torch_utp is imported from this directory")
    parser.addoption(
        "--one-kernel",
        action="store_true",
        help="of the compiled backends, test only one: the others differ below the Python layers",
    )


def pytest_configure(config):
    if not Path(torch_utp.__file__).is_relative_to(config.getoption("--package") or "/"):
        raise pytest.UsageError(f"torch_utp was imported from {torch_utp.__file__}")
    if config.getoption("--device") != "cpu":
        torch.set_default_device(config.getoption("--device"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(params=[torch.float32, torch.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param


def pytest_generate_tests(metafunc):
    if "compiled" in metafunc.fixturenames:
        names = choice.available(torch.device(metafunc.config.getoption("--device")).type)
        metafunc.parametrize("compiled", [x for x in names if x != "blocked"], indirect=True)
    if "backend" in metafunc.fixturenames:
        names = choice.available(torch.device(metafunc.config.getoption("--device")).type)
        metafunc.parametrize("backend", names, indirect=True)


@pytest.fixture
def backend(request):
    """Run the test once on each backend that the machine has."""
    with choice.forced(request.param):
        yield request.param


@pytest.fixture
def compiled(request):
    """Like `backend`, for what only the fused kernels promise."""
    with choice.forced(request.param):
        yield request.param


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--one-kernel"):
        return
    names = choice.available(torch.device(config.getoption("--device")).type)
    repeats = set([name for name in names if name != "blocked"][1:])

    def is_repeat(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return any(parameters.get(name) in repeats for name in ("backend", "compiled"))

    config.hook.pytest_deselected(items=[item for item in items if is_repeat(item)])
    items[:] = [item for item in items if not is_repeat(item)]
