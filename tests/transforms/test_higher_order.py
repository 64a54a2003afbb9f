"""Nested derivatives, in every mix of forward and reverse mode."""

import functools
import itertools

import pytest
import torch
from transform_samples import (
    CASES,
    COMPLEX,
    REAL,
    close,
    general,
    mixed_derivative,
    nested,
    precise_eigh,
    precise_qr,
    series,
    slope,
    symmetric,
)

import torch_utp


def mixes(order):
    return ["".join(modes) for modes in itertools.product("fr", repeat=order)]


def qr_loss(A):
    Q, R = torch_utp.linalg.qr(A, positive=True)
    return (Q[2, 1] * R[0, 1] + Q[0, 0] * R[1, 1]).real


def precise_qr_loss(A):
    Q = precise_qr(A)
    R = Q.H * A
    return Q[2, 1] * R[0, 1] + Q[0, 0] * R[1, 1]


def top_pair_loss(w, V):
    return (w[2] * V[0, 2] * V[1, 2] + V[2, 2] ** 3).real


def eigh_loss(A):
    return top_pair_loss(*torch_utp.linalg.eigh((A + A.mH) / 2))


def precise_eigh_loss(A):
    return top_pair_loss(*precise_eigh(A))


def beside_a_tie(*shape, dtype):
    V = torch.linalg.qr(torch.randn(3, 3, dtype=dtype)).Q
    return (V * series([1, 1, 3]) @ V.mH)[None]


PROBLEMS = {
    "qr": (qr_loss, precise_qr_loss, general, (3, 2), REAL),
    "qr_complex": (qr_loss, precise_qr_loss, general, (3, 2), COMPLEX),
    "eigh": (eigh_loss, precise_eigh_loss, symmetric, (3, 3), REAL),
    "eigh_complex": (eigh_loss, precise_eigh_loss, symmetric, (3, 3), COMPLEX),
    "eigh_beside_a_tie": (eigh_loss, precise_eigh_loss, beside_a_tie, (3, 3), REAL),
}


@functools.cache
def problem(name, order):
    loss, precise, make, shape, dtype = PROBLEMS[name]
    A, directions = make(1, *shape, dtype=dtype)[0], torch.randn(order, *shape, dtype=dtype)
    expected = mixed_derivative(precise, A, *directions)
    assert abs(expected) > 1e-4
    return loss, A, directions, expected


@pytest.mark.filterwarnings("ignore:.*a derivative reaches tied")
@pytest.mark.parametrize("modes", mixes(3))
@pytest.mark.parametrize("name", PROBLEMS)
def test_third_order_against_mpmath(name, modes):
    loss, A, directions, expected = problem(name, 3)
    assert nested(loss, modes, directions)(A).item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    "name",
    [
        "qr",
        "eigh",
        pytest.param(
            "eigh_beside_a_tie", marks=pytest.mark.filterwarnings("ignore::torch_utp.TieWarning")
        ),
    ],
)
def test_backward_four_times_against_mpmath(name):
    loss, A, directions, expected = problem(name, 4)
    A = A.clone().requires_grad_()
    value = loss(A)
    for direction in directions:
        value = (torch.autograd.grad(value, A, create_graph=True)[0] * direction).sum()
    assert value.item() == pytest.approx(expected, rel=1e-9)


def differences(function, A, directions):
    for direction in directions:
        function = functools.partial(slope, function, direction=direction, step=1e-2)
    return function(A)


@pytest.mark.parametrize("name", ["matmul", "qr", "eigh", "eigvalsh"])
def test_third_order_over_all_coefficients(name):
    case = CASES[name]
    A = case.input(D=3)
    directions = 0.3 * torch.randn(3, *A.shape, dtype=A.dtype)
    expected = differences(case.loss, A, directions)
    assert expected.abs() > 1e-3
    for modes in mixes(3):
        close(nested(case.loss, modes, directions)(A), expected, 1e-6)


@pytest.mark.parametrize("name", CASES)
def test_second_order_of_every_function(name):
    case = CASES[name]
    A = case.input()
    directions = 0.3 * torch.randn(2, *A.shape, dtype=A.dtype)
    expected = differences(case.loss, A, directions)
    assert expected.abs() > 1e-4
    for modes in mixes(2):
        close(nested(case.loss, modes, directions)(A), expected, 1e-8)


def test_nested_derivatives_equal_taylor_coefficients():
    A = symmetric(2, 3, 3)
    top = torch_utp.eigvalsh(torch_utp.taylor(*A, order=3))[3, 2]
    third = nested(lambda X: torch_utp.linalg.eigvalsh(X)[2], "fff", [A[1]] * 3)(A[0])
    close(third, 6 * top)
