"""Closed forms at inputs where derivatives through an eigendecomposition go wrong."""

import math

import pytest
import torch
from torch.testing import assert_close

from torch_utp import (
    expm,
    invsqrtm,
    linalg,
    logm,
    polar,
    powm,
    spectral_projector,
    sqrtm,
    taylor,
)


def matrix(rows):
    return torch.tensor(rows, dtype=torch.float64)


def same(actual, expected):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    assert_close(actual, expected, atol=1e-14, rtol=1e-14)


def tied():
    """I + J, with eigenvalues 1, 1 and 4, and the direction E00."""
    return matrix([[2, 1, 1], [1, 2, 1], [1, 1, 2]]), matrix([1, 0, 0]).diag()


def test_root_at_a_tie(backend):
    I, X = matrix([[1, 0], [0, 1]]), matrix([[0, 1], [1, 0]])
    same(sqrtm(taylor(4 * I, X, order=3)), torch.stack([2 * I, X / 4, -I / 64, X / 512]))


def test_slope_of_a_root_beside_a_tie(backend):
    A, E = tied()
    same(sqrtm(taylor(A, E))[1, 0, 0], 43 / 108)
    same(torch.func.grad(lambda A: linalg.sqrtm(A)[0, 0])(A)[0, 0], 43 / 108)
    same(torch.func.jvp(linalg.sqrtm, (A,), (E,))[1][0, 0], 43 / 108)


def test_hessian_of_the_logarithm_at_a_tie(backend):
    A, E = tied()
    same(logm(taylor(A, E, order=2)).diagonal(0, 1, 2).sum(1), [math.log(4), 0.75, -0.28125])
    hessian = torch.func.hessian(lambda A: linalg.logm(A).trace())(A)
    same(hessian[0, 0, 0, 0], 2 * -0.28125)


def test_equal_singular_values(backend):
    U, _ = polar(taylor(matrix([[1, 0], [0, 1]]), matrix([[0, 1], [0, 0]]), order=4))
    same(U[:, 0, 1], [0, 1 / 2, 0, -1 / 16, 0])


def test_complex_projector():
    A = torch.tensor([[[2, 1], [1, 2]], [[0, -1j], [1j, 0]]], dtype=torch.complex128)
    same(spectral_projector(taylor(*A, order=2), 1, 2)[:, 1, 0], [0.5, 0.5j, -0.25])


def test_projector_with_a_tie_elsewhere(backend):
    A = taylor(matrix([2, 2, 5]).diag(), matrix([[0, 0, 1], [0, 0, 0], [1, 0, 0]]))
    same(spectral_projector(A, -1, 3)[:, 2], [[0, 0, 1], [1 / 3, 0, 0]])


@pytest.mark.parametrize("p", [0.5, -0.5, 0.3, -1.25, 2.5, -1])
def test_binomial_series_to_order_30(p):
    X = matrix([[0, 1], [1, 0]])
    F = powm(taylor(X @ X, X, order=30), p)
    binomials = matrix([math.prod((p - j) / (j + 1) for j in range(d)) for d in range(31)])
    assert_close(F[:, 0].sum(1), binomials, atol=0, rtol=1e-9 if p > 1 else 1e-12)


def test_no_factorials_at_order_40_in_float32():
    A = taylor(torch.ones(1, 1), -torch.ones(1, 1), order=40)
    d = torch.arange(1, 41)
    assert_close(logm(A)[1:, 0, 0], -1 / d, atol=0, rtol=1e-5)
    assert_close(invsqrtm(A)[1:, 0, 0], (1 - 0.5 / d).cumprod(0), atol=0, rtol=1e-5)


def test_exponential_keeps_the_digits_of_tiny_late_coefficients():
    F = expm(taylor(matrix([[0]]), matrix([[1]]), order=40))
    expected = matrix([1 / math.factorial(d) for d in range(41)])
    assert_close(F[:, 0, 0], expected, atol=0, rtol=1e-13)
