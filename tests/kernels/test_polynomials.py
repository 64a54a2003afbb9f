"""Building and reading polynomials."""

import math

import numpy as np
import pytest
import torch
from references import assert_within, randn, tensor

from torch_utp import derivatives, evaluate, from_derivatives, taylor


def test_taylor_stacks_and_pads():
    A, B = randn(2, 3), randn(2, 3)
    assert torch.equal(taylor(A), A[None])
    assert torch.equal(taylor(A, B, order=1), torch.stack([A, B]))
    assert torch.equal(taylor(A, B, order=np.int64(3)), torch.stack([A, B, 0 * A, 0 * A]))
    assert not taylor(A * torch.inf, order=1)[1].any()


def test_taylor_broadcasts_promotes_and_copies():
    A, B = torch.eye(3, dtype=torch.int64), randn(4, 3, 3)
    X = taylor(A, B, order=2)
    assert X.shape == (3, 4, 3, 3) and X.dtype == torch.float64
    assert (X[0] == A).all() and torch.equal(X[1], B)
    taylor(B).zero_()
    assert B.all()


def test_taylor_refuses():
    A = torch.eye(3)
    for arguments, order, error, message in [
        ((), None, ValueError, "at least coefficient 0"),
        ((A, A), 0, ValueError, "order=0 holds 1 .* 2 were given"),
        ((A,), -1, ValueError, "at least 0"),
        ((A,), 2.0, TypeError, "must be an integer"),
        ((A, torch.eye(2)), None, ValueError, r"\(3, 3\), \(2, 2\) do not broadcast"),
        (([A, A],), None, TypeError, r"got list.*taylor\(\*"),
        ((A, 3), None, TypeError, "coefficient 1 must be a torch.Tensor.*order="),
    ]:
        with pytest.raises(error, match=message):
            taylor(*arguments, order=order)


def test_derivatives_of_the_exponential(dtype):
    X = tensor([2**d / math.factorial(d) for d in range(12)])
    powers, eps = 2 ** tensor(range(12)), torch.finfo(dtype).eps
    assert_within(derivatives(X.to(dtype)), powers, 2 * eps * powers)
    assert_within(from_derivatives(powers.to(dtype)), X, 2 * eps * X)
    assert derivatives(X.to(dtype)).dtype == dtype


def test_factorials_beyond_the_range_of_the_dtype(dtype):
    D, power = (42, 100) if dtype == torch.float32 else (201, 900)
    X, eps = torch.zeros(D, dtype=dtype), torch.finfo(dtype).eps
    X[-1] = 2.0**-power
    result = derivatives(X)
    assert not result[:-1].any()
    assert result[-1].item() == pytest.approx(math.factorial(D - 1) / 2**power, rel=20 * eps)
    assert from_derivatives(result)[-1].item() == pytest.approx(2.0**-power, rel=20 * eps, abs=0)


@pytest.mark.parametrize("t", [0, 2, -0.5, 1j, np.float32(0.25)], ids=repr)
@pytest.mark.parametrize("D", [1, 4])
def test_evaluate(D, t):
    X = randn(D, 2, 3)
    value = evaluate(X, t)
    torch.testing.assert_close(value, sum(X[d] * t**d for d in range(D)))
    assert value.data_ptr() != X.data_ptr()


@pytest.mark.parametrize("D", [1, 3])
def test_evaluate_at_many_points(D):
    X, t = randn(D, 2, 3), randn(5, 1, 1)
    torch.testing.assert_close(evaluate(X, t), sum(X[d] * t**d for d in range(D)))


def test_evaluate_refuses():
    with pytest.raises(ValueError, match=r"t of shape \(5,\).*\(2, 3\).*t\[\.\.\., None, None\]"):
        evaluate(randn(4, 2, 3), randn(5))
    with pytest.raises(TypeError, match="t must be a number or a tensor, got list"):
        evaluate(randn(4, 2, 3), [0.1, 0.2])


@pytest.mark.parametrize("f", [derivatives, from_derivatives, lambda X: evaluate(X, 0.5)])
def test_readers_refuse_what_has_no_coefficients(f):
    for shape in (), (0, 3):
        with pytest.raises(ValueError, match=r"torch_utp\.taylor"):
            f(torch.ones(shape))


def test_gradients():
    def f(A, B, t):
        X = taylor(A, B, A * B, order=3)
        return derivatives(X), from_derivatives(X), evaluate(X, t)

    assert torch.autograd.gradcheck(f, [randn(*shape).requires_grad_() for shape in ((2,), (), ())])
