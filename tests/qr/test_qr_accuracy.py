"""Agreement with mpmath, with LAPACK's signs, and between the backends."""

import itertools

import pytest
import torch
from kernel_checks import solved
from references import (
    assert_close,
    assert_identical,
    assert_qr,
    full_rank,
    mp_qr,
    randn,
    tensor,
)

import torch_utp


@pytest.mark.parametrize(("D", "M", "N"), [(3, 1, 1), (10, 2, 2), (6, 3, 3), (5, 7, 4), (3, 9, 9)])
def test_qr_against_mpmath(backend, dtype, D, M, N):
    A, Q, R = solved(full_rank, mp_qr, D, (), M, N)
    result = torch_utp.qr(A.to(dtype), positive=True)
    assert_close(result.Q, Q, 30)
    assert_close(result.R, R, 30)


def sign_cases(N):
    """Matrices whose reflectors are generic, skipped, or start from a zero of either sign."""
    identity, dense = torch.eye(N, dtype=torch.float64), full_rank(1, (8,), N, N)[0]
    upper = dense.triu(1) + identity * randn(8, 1, N).sign()
    orders = itertools.islice(itertools.permutations(range(N)), 0, None, 5)
    permutations = torch.stack([identity[list(order)] for order in orders])
    return torch.cat([dense, upper, upper.mT, permutations, -permutations])


@pytest.mark.parametrize("N", [1, 2, 3, 4, 5])
def test_qr_has_lapacks_signs(backend, dtype, N):
    for A0 in sign_cases(N).to(dtype), sign_cases(N)[..., : max(N - 1, 1)].to(dtype):
        A = torch_utp.taylor(A0, torch.randn_like(A0))
        Q, R = torch_utp.qr(A)
        expected = torch.linalg.qr(A0.cpu().double())
        assert_close(Q[:1].cpu(), expected.Q[None], 1000)
        assert_close(R[:1].cpu(), expected.R[None], 1000)
        assert_qr(A, Q, R, 100)


def test_positive_only_changes_signs(backend, dtype):
    A = full_rank(3, (9,), 6, 4, dtype)
    (Q, R), positive = torch_utp.qr(A), torch_utp.qr(A, positive=True)
    signs = R[0].diagonal(0, -2, -1).sign()
    assert (signs < 0).any()
    assert_close(positive.Q, Q * signs[:, None, :], 4)
    assert_close(positive.R, R * signs[:, :, None], 4)


def test_positive_is_continuous_where_lapacks_signs_jump(backend):
    A = tensor([[[[x, 1], [1, 2]] for x in (-1e-14, 0, 1e-14)], [[[1, 2], [3, 4]]] * 3])
    for X in torch_utp.qr(A, positive=True):
        assert (X - X[:, 1:2]).abs().max() < 1e-12


def test_mode_r(backend, dtype):
    A = full_rank(3, (2,), 5, 3, dtype)
    Q, R = torch_utp.qr(A, "r")
    assert Q.numel() == 0
    assert_identical([R], [torch_utp.qr(A).R])
