"""An item's result has the same bits whatever else the call holds, and however it is run."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from kernel_checks import every_kernel
from references import (
    assert_identical,
    randn,
    separated,
    symmetric,
    tied_eigenvalues,
    with_eigenvalues,
)

from torch_utp._runtime.backends import choice, cpu

SIZES = [2, 3, 4, 5, 10, 18]


def mixture(N, dtype, D=4):
    """Generic, tied, nearly tied, sparse, deficient, huge, tiny and NaN items, and cotangents."""
    levels = torch.randint(D + 1, (12, N - 1)) * (torch.rand(12, N - 1) < 0.6)
    w = torch.stack([tied_eigenvalues(D, row) for row in levels.tolist()], 1)
    w[0, 8:] += 30 * torch.finfo(dtype).eps * torch.arange(N)
    sparse = symmetric(randn(D, 4, N, N).round() * (torch.rand(D, 4, N, N) < 0.3))
    special = separated(D, (7,), N)
    special[:, 0], special[:, 1], special[2, 2, 0, 0] = 0, torch.nan, torch.inf
    special[:, 3] *= 1e25
    special[:, 4] *= 1e-25
    special[0, 5] = torch.diag(torch.arange(N))
    special[1:, 6] *= torch.finfo(dtype).max ** 0.5
    A = torch.cat([randn(D, 6, N, N), with_eigenvalues(w)[0], sparse, special], 1).to(dtype)
    A = A[:, torch.randperm(A.shape[1])]
    return A, torch.randn_like(A)


def assert_items(results, items, A, B):
    assert_identical(every_kernel(A[:, items], B[:, items]), [X[:, items] for X in results])


@pytest.mark.parametrize("N", SIZES)
def test_neighbours_in_the_batch(compiled, dtype, N):
    A, B = mixture(N, dtype)
    results = every_kernel(A, B)
    assert_items(results, torch.randperm(29), A, B)
    assert_items(results, torch.randperm(29)[:5], A, B)
    # Among copies of itself, an item takes none of the paths that others call for.
    assert_items(results, torch.randperm(29)[:8].repeat_interleave(16 if N < 10 else 1), A, B)


@pytest.mark.parametrize("N", SIZES)
def test_the_batch_size_under_the_automatic_choice(dtype, N):
    A, B = mixture(N, dtype)
    results = every_kernel(A, B)
    for items in *torch.arange(29).split(1), *torch.arange(29).split([2, 3, 7, 17]):
        assert_items(results, items, A, B)


@pytest.mark.parametrize("N", SIZES)
@pytest.mark.parametrize("instruction_set", cpu.INSTRUCTION_SETS)
def test_the_layout(instruction_set, dtype, N):
    A, B = (X.cpu() for X in mixture(N, dtype))
    with choice.forced(f"{instruction_set}-within"):
        results = every_kernel(A, B)
    with choice.forced(f"{instruction_set}-across"):
        assert_identical(every_kernel(A, B), results)


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize(("N", "copies"), [(3, 35), (10, 3)])
def test_the_number_of_threads(dtype, set_threads, N, copies):
    A, B = (X.repeat(1, copies, 1, 1) for X in mixture(N, dtype))
    set_threads(1)
    results = every_kernel(A, B)
    for threads in 2, 5:
        set_threads(threads)
        parallel = every_kernel(A, B)
        set_threads(1)
        assert_identical(parallel, results)


def test_calls_from_several_python_threads():
    inputs = [mixture(N, torch.float64) for N in (3, 8, 9, 12)] * 3
    with ThreadPoolExecutor(4) as pool:
        concurrent = list(pool.map(lambda pair: every_kernel(*pair), inputs))
    for pair, results in zip(inputs, concurrent, strict=True):
        assert_identical(results, every_kernel(*pair))
