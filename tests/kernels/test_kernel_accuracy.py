"""Agreement with mpmath, with LAPACK's signs, and between the backends."""

import pytest
from references import (
    assert_close,
    full_rank,
    separated,
)

import torch_utp
from torch_utp._runtime.backends import choice


@pytest.mark.parametrize("N", [3, 8, 21])
def test_agreement_with_the_blocked_backend(compiled, dtype, N):
    A, S = full_rank(4, (5,), N + 2 * (N > 3), N, dtype), separated(4, (5,), N, dtype)
    results = *torch_utp.qr(A), *torch_utp.eigh(S)
    with choice.forced("blocked"):
        expected = *torch_utp.qr(A), *torch_utp.eigh(S)
    for X, Y in zip(results, expected, strict=True):
        assert_close(X, Y, 50 * N)
