"""The defining equations over sizes, orders, batches and strides."""

import itertools

import torch
from kernel_checks import SQUARE
from references import (
    assert_within,
    convolve,
    randn,
)

import torch_utp


def test_matmul(backend, dtype):
    shapes = [(N, N, N, D, batch) for N, D, batch in SQUARE]
    sides = itertools.permutations((1, 3, 10, 19), 3)
    for M, N, K, D, batch in shapes + [(*three, 2, 3) for three in sides]:
        A, B = randn(D, batch, M, N).to(dtype), randn(D, batch, N, K).to(dtype)
        bound = 4 * torch.finfo(dtype).eps * convolve(A.abs(), B.abs())
        assert_within(torch_utp.matmul(A, B), convolve(A, B), bound)
