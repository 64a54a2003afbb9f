"""Hard values: deficient rank, extreme scales, and matrices that strain the QL iteration."""

import pytest
import torch
from references import (
    assert_eigh,
    assert_identical,
    assert_qr,
    full_rank,
    orthogonal,
    randn,
    separated,
    symmetric,
    tensor,
)

import torch_utp
from torch_utp import taylor
from torch_utp._runtime.codes import Status


@pytest.mark.parametrize("N", [1, 3, 5])
def test_the_ends_of_the_range(backend, dtype, N):
    """Whatever can be represented is right, to the spacing of the numbers around it."""
    limits = torch.finfo(dtype)
    S, A = separated(1, (9,), N), full_rank(1, (9,), N, N)
    for scale in limits.max / 4, limits.tiny, limits.tiny / 1024:
        ulps = 30 * max(1, limits.tiny / scale)
        given = (S * scale).to(dtype)
        w, V, info, _ = torch_utp.eigh_ex(given)
        assert_eigh((given.double() / scale).to(dtype), (w.double() / scale).to(dtype), V, ulps)
        given = (A * scale).to(dtype)
        Q, R, qr_info = torch_utp.qr_ex(given)
        assert_qr((given.double() / scale).to(dtype), Q, (R.double() / scale).to(dtype), ulps)
        assert not info.any() and not qr_info.any()


def test_results_that_overflow_are_marked(backend, dtype):
    largest = torch.finfo(dtype).max
    A = torch.full((1, 3, 3), largest, dtype=dtype)
    assert torch_utp.qr_ex(A).info == torch_utp.eigh_ex(A).info == Status.NOT_FINITE
    A = taylor(tensor([[1, 0], [0, 2]]), largest**0.6 * tensor([[0, 1], [1, 0]]), order=3).to(dtype)
    assert torch_utp.qr_ex(A).info == torch_utp.eigh_ex(A).info == Status.NOT_FINITE


def tridiagonal(diagonal, beside):
    return torch.diag(diagonal) + torch.diag(beside, 1) + torch.diag(beside, -1)


def hard_matrices(N, dtype):
    limits, k, ones = torch.finfo(dtype), tensor(range(N)), tensor([1] * (N - 1))
    wilkinson = (k - (N - 1) / 2).abs()
    matrices = [
        torch.zeros(N, N).double(),
        torch.ones(N, N).double(),
        1 / (k[:, None] + k + 1),
        torch.eye(N).double().flip(0),
        symmetric(torch.eye(N).double().roll(1, 0)),
        tridiagonal(wilkinson, ones),
        tridiagonal(k - (N - 1) / 2, ones),
        tridiagonal(0 * k, ones),
        tridiagonal(0 * k, (k[1:] * (N - k[1:])).sqrt()),
    ]
    for small in limits.eps**0.5, limits.eps, limits.eps**2, limits.tiny**0.5, limits.tiny / 8:
        grades, U = small ** (k / (N - 1)), orthogonal((), N)
        glue = torch.where(k[1:] % 3 == 0, small, ones)
        matrices += [
            tridiagonal(1 + 0 * k, small * ones),
            tridiagonal(0 * k, glue),
            tridiagonal((k % 3 - 1).abs(), glue),
            tridiagonal(0 * k, grades[:-1]),
            tridiagonal(grades, grades[1:].sqrt() * grades[:-1].sqrt()),
            tridiagonal((k == 0).double(), small * ones),
            symmetric(randn(N, N)) * grades[:, None].sqrt() * grades.sqrt(),
            symmetric((U * grades) @ U.T),
            torch.eye(N) + small * symmetric(randn(N, N)),
        ]
    matrices = symmetric(torch.stack(matrices))
    return torch.cat([matrices, -matrices.flip(-2, -1)]).to(dtype)


@pytest.mark.parametrize("N", [2, 3, 4, 7, 21])
def test_hard_cases_for_the_iteration(backend, dtype, N):
    A = hard_matrices(N, dtype)[None]
    w, V, info, _ = torch_utp.eigh_ex(A)
    assert not info.any()
    assert_eigh(A, w, V)
    assert_identical([torch_utp.eigvalsh(A)], [w])
