"""Agreement with mpmath, with LAPACK's signs, and between the backends."""

import pytest
import torch
from kernel_checks import solved
from references import (
    assert_close,
    assert_identical,
    mp_eigh,
    randn,
    separated,
    symmetric,
)

import torch_utp


@pytest.mark.parametrize(("D", "N"), [(3, 1), (10, 2), (6, 3), (5, 4), (3, 9)])
def test_eigh_against_mpmath(backend, dtype, D, N):
    A, w, V = solved(separated, mp_eigh, D, (), N)
    result = torch_utp.eigh(A.to(dtype))
    assert_close(result.eigenvalues, w, 100)
    assert_close(result.eigenvectors, V, 100)
    assert_close(torch_utp.eigvalsh(A.to(dtype)), w, 100)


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
