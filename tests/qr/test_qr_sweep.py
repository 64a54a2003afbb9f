"""The defining equations over sizes, orders, batches and strides."""

from kernel_checks import GRADIENT_SIZES, SQUARE, assert_gradient, gradient, views
from references import (
    assert_close,
    assert_qr,
    convolve,
    full_rank,
)

import torch_utp

# (M, N, D, batch)
TALL = [(2, 1, 4, 9), (3, 2, 3, 17), (5, 4, 1, 4), (9, 3, 5, 3), (17, 16, 2, 2), (70, 5, 3, 1)]


def test_qr(backend, dtype):
    for M, N, D, batch in [(N, N, D, batch) for N, D, batch in SQUARE] + TALL:
        A = full_rank(D, (batch,), M, N, dtype)
        Q, R, info = torch_utp.qr_ex(A, positive=D % 2 == 0)
        assert_qr(A, Q, R)
        assert not info.any()


def test_qr_gradient(backend, dtype):
    for M, N, D, batch in [(N, N, D, batch) for N, D, batch in GRADIENT_SIZES] + TALL:
        A = full_rank(D, (batch,), M, N, dtype)
        assert_gradient(lambda A: torch_utp.qr(A, positive=True), A)


def test_strides_of_tall_matrices(backend, dtype):
    A, Q_bar = (full_rank(2, (11,), 19, 2, dtype) for _ in "AB")
    for X, Y in zip(views(A), views(Q_bar), strict=True):
        if X.stride(-1) and X.stride(-2):
            assert_qr(X, *torch_utp.qr(X), 100)
        assert_close(torch_utp.matmul(X.mT, Y), convolve(X.mT, Y), 20)
        expected = gradient(lambda A: torch_utp.qr(A).Q, A, Y.resolve_neg().contiguous())
        assert_close(gradient(lambda A: torch_utp.qr(A).Q, A, Y), expected, 20)
