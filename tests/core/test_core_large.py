"""Sizes at which the blocked backend works in panels, and the batch decides the backend."""

import pytest
import torch
from references import assert_close, assert_eigh, assert_qr, full_rank, separated

import torch_utp
from torch_utp._backends import choice


@pytest.mark.parametrize(("M", "N"), [(193, 193), (330, 301), (1500, 20)])
def test_large_qr(M, N):
    A = full_rank(3, (2,), M, N)
    with choice.forced("blocked"):
        blocked = torch_utp.qr(A)
    assert_qr(A, *blocked)
    for X, Y in zip(torch_utp.qr(A), blocked, strict=True):
        assert_close(X, Y)


def test_large_eigh():
    A = separated(3, (2,), 193)
    with choice.forced("blocked"):
        blocked = torch_utp.eigh(A)
    chosen = torch_utp.eigh(A)
    assert_eigh(A, *blocked)
    assert_eigh(A, *chosen)
    torch.testing.assert_close(chosen.eigenvalues, blocked.eigenvalues, rtol=0, atol=1e-10)
