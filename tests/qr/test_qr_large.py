"""Sizes at which the blocked backend works in panels, and the batch decides the backend."""

import pytest
from references import assert_close, assert_qr, full_rank

import torch_utp
from torch_utp._runtime.backends import choice


@pytest.mark.parametrize(("M", "N"), [(193, 193), (330, 301), (1500, 20)])
def test_large_qr(M, N):
    A = full_rank(3, (2,), M, N)
    with choice.forced("blocked"):
        blocked = torch_utp.qr(A)
    assert_qr(A, *blocked)
    for X, Y in zip(torch_utp.qr(A), blocked, strict=True):
        assert_close(X, Y)
