"""Agreement with mpmath, with LAPACK's signs, and between the backends."""

import functools
import itertools

import pytest
import torch
from references import (
    assert_close,
    assert_identical,
    assert_qr,
    full_rank,
    mp_eigh,
    mp_qr,
    randn,
    separated,
    symmetric,
    tensor,
)

import torch_utp
from torch_utp._backends import choice


@functools.cache
def solved(make, reference, *shape):
    """An input that float32 holds exactly, and its factors."""
    A = make(*shape, dtype=torch.float32).double()
    return A, *reference(A)


@pytest.mark.parametrize(("D", "M", "N"), [(3, 1, 1), (10, 2, 2), (6, 3, 3), (5, 7, 4), (3, 9, 9)])
def test_qr_against_mpmath(backend, dtype, D, M, N):
    A, Q, R = solved(full_rank, mp_qr, D, (), M, N)
    result = torch_utp.qr(A.to(dtype), positive=True)
    assert_close(result.Q, Q, 30)
    assert_close(result.R, R, 30)


@pytest.mark.parametrize(("D", "N"), [(3, 1), (10, 2), (6, 3), (5, 4), (3, 9)])
def test_eigh_against_mpmath(backend, dtype, D, N):
    A, w, V = solved(separated, mp_eigh, D, (), N)
    result = torch_utp.eigh(A.to(dtype))
    assert_close(result.eigenvalues, w, 100)
    assert_close(result.eigenvectors, V, 100)
    assert_close(torch_utp.eigvalsh(A.to(dtype)), w, 100)


@pytest.mark.parametrize("N", [3, 8, 21])
def test_agreement_with_the_blocked_backend(compiled, dtype, N):
    A, S = full_rank(4, (5,), N + 2 * (N > 3), N, dtype), separated(4, (5,), N, dtype)
    results = *torch_utp.qr(A), *torch_utp.eigh(S)
    with choice.forced("blocked"):
        expected = *torch_utp.qr(A), *torch_utp.eigh(S)
    for X, Y in zip(results, expected, strict=True):
        assert_close(X, Y, 50 * N)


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


@pytest.mark.parametrize("N", [2, 3, 4, 7])
def test_the_first_of_equally_large_entries_is_positive(backend, dtype, N):
    """The eigenvectors of the second difference are sines, equal in size at mirrored places."""
    k = torch.arange(1, N + 1, dtype=torch.float64)
    A0 = -((k[:, None] - k).abs() == 1).double()
    V = torch.sin(torch.pi * k[:, None] * k / (N + 1)) * (2 / (N + 1)) ** 0.5
    first = (V.abs() > V.abs().amax(0) - 1e-9).int().argmax(0, keepdim=True)
    result = torch_utp.eigh(A0[None].to(dtype)).eigenvectors
    assert_close(result, (V * V.gather(0, first).sign())[None], 100)


@pytest.mark.parametrize("N", [1, 3, 6])
def test_uplo_reads_one_triangle(backend, dtype, N):
    A = separated(3, (4,), N, dtype)
    expected, junk = torch_utp.eigh(A), torch.full_like(A, torch.nan)
    for UPLO, given in ("L", A + junk.triu(1)), ("U", A + junk.tril(-1)):
        assert_identical(torch_utp.eigh(given, UPLO), expected)
        assert_identical([torch_utp.eigvalsh(given, UPLO)], expected[:1])


def test_without_uplo_the_symmetric_part_is_read(backend, dtype):
    A = separated(3, (4,), 5, dtype) + 1e-4 * randn(3, 4, 5, 5).to(dtype)
    for X, Y in zip(torch_utp.eigh_ex(A)[:2], torch_utp.eigh(symmetric(A)), strict=True):
        assert_close(X, Y, 4)
