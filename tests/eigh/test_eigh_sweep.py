"""The defining equations over sizes, orders, batches and strides."""

from kernel_checks import GRADIENT_SIZES, SQUARE, assert_gradient
from references import (
    assert_eigh,
    assert_identical,
    separated,
)

import torch_utp


def test_eigh(backend, dtype):
    for N, D, batch in SQUARE:
        A = separated(D, (batch,), N, dtype)
        w, V, info, determined = torch_utp.eigh_ex(A)
        assert_eigh(A, w, V)
        assert not info.any() and (determined == D).all()
        assert_identical([torch_utp.eigvalsh(A)], [w])


def test_eigh_gradient(backend, dtype):
    for N, D, batch in GRADIENT_SIZES:
        A = separated(D, (batch,), N, dtype)
        assert_gradient(lambda A: torch_utp.eigh_ex(A)[:2], A)
        assert_gradient(lambda A: torch_utp.eigvalsh_ex(A)[:1], A)
