"""The drivers against closed forms and torch's own transforms."""

import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_utp import (
    derivative,
    derivative_tensor,
    hessian,
    hvp,
    jet,
    laplacian,
    pullback,
    taylor,
)


def scalar(x):
    return (x.sin() * x.roll(1).exp()).sum() / (1 + x.square().sum())


def vector(x):
    return torch.stack([scalar(x), x.prod(), x.tanh().sum() ** 3])


def nested_jacobian(f, x, order):
    for _ in range(order):
        f = torch.func.jacfwd(f)
    return f(x)


@pytest.mark.parametrize("order", [0, 1, 2, 7, 20])
def test_derivative_of_any_order(order):
    x, v = torch.randn(2, 3)
    assert_close(derivative(torch.exp, x, v, order), x.exp() * v**order)
    expected = torch.tensor(math.factorial(order) / 0.5 ** (order + 1))
    assert_close(derivative(lambda s: 1 / (1 - s), torch.tensor(0.5), order=order), expected)


def test_derivative_whose_factorial_overflows_float32():
    got = derivative(lambda s: 1 / (1 - s / 8), torch.zeros((), dtype=torch.float32), order=36)
    assert got.item() == pytest.approx(math.factorial(36) / 8**36, rel=1e-5)


@pytest.mark.parametrize("chunk_size", [None, 1, 4])
def test_batch_of_directions(chunk_size):
    x, v = torch.randn(3), torch.randn(2, 3, 3)
    second = nested_jacobian(vector, x, 2)
    expected = torch.einsum("oij,abi,abj->abo", second, v, v)
    assert_close(derivative(vector, x, v, 2, chunk_size=chunk_size), expected)
    assert_close(hvp(scalar, x, v, chunk_size=chunk_size), v @ second[0])


def test_chunks_are_batches():
    calls = []
    laplacian(lambda x: calls.append(1) or scalar(x), torch.randn(10), chunk_size=4)
    assert len(calls) == 3
    laplacian(lambda x: calls.append(1) or scalar(x), torch.randn(10))
    assert len(calls) == 4


@pytest.mark.parametrize("f", [scalar, vector, lambda x: scalar(x).reshape(1, 1)])
@pytest.mark.parametrize("shape", [(), (3,), (2, 2)])
def test_hessian_and_laplacian(f, shape):
    x = torch.randn(shape)
    expected = nested_jacobian(f, x, 2)
    assert_close(hessian(f, x, chunk_size=3), expected)
    square = expected.reshape(*f(x).shape, x.numel(), x.numel())
    assert_close(laplacian(f, x, chunk_size=3), square.diagonal(0, -2, -1).sum(-1))


@pytest.mark.parametrize(("shape", "order"), [((3,), 0), ((3,), 1), ((2, 2), 3), ((3,), 4)])
def test_derivative_tensor(shape, order):
    x = torch.randn(shape)
    got = derivative_tensor(vector, x, order, chunk_size=7)
    assert_close(got, nested_jacobian(vector, x, order), rtol=1e-10, atol=1e-10)


def test_derivative_tensor_of_high_order():
    a, x = torch.tensor([0.7, -1.1, 0.9]), torch.randn(3)
    expected = (a @ x).exp()
    for _ in range(8):
        expected = expected[..., None] * a
    assert_close(derivative_tensor(lambda x: (a @ x).exp(), x, 8), expected, rtol=1e-9, atol=0)


def test_pullback_is_the_series_of_the_adjoint():
    X, Y, Z_bar = torch.randn(3, 5, 3)
    Z, pull = pullback(lambda x, y: {"z": x.sin() * y}, X, Y)
    X_bar, Y_bar = pull({"z": Z_bar})
    assert_close(Z["z"], jet(lambda x, y: x.sin() * y, X, Y))
    assert_close(X_bar, jet(lambda x, y, z_bar: x.cos() * y * z_bar, X, Y, Z_bar))
    assert_close(Y_bar, jet(lambda x, z_bar: x.sin() * z_bar, X, Z_bar))


def test_hessian_through_a_factorization():
    def f(x):
        return torch.linalg.eigvalsh(torch.stack([x, x.flip(0)]))[1]  # x0 + |x1|, for x1 > 0

    def g(x):
        return f(x.exp()) + torch.linalg.qr(x[:, None]).R.square().sum()

    x = torch.tensor([0.3, -0.2])
    expected = torch.diag(x.exp() + 2)
    assert_close(hessian(g, x), expected)
    assert_close(derivative_tensor(g, x, 2), expected)


def test_trees_of_parameters():
    net, data = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)), torch.randn(4, 2)
    point = {name: p.detach() for name, p in net.named_parameters()}
    v = {name: torch.randn_like(p) for name, p in point.items()}

    def loss(parameters):
        return torch.func.functional_call(net, parameters, data).square().sum()

    expected = torch.func.jvp(torch.func.grad(loss), (point,), (v,))[1]
    assert_close(hvp(loss, point, v), expected)
    assert_close(derivative(loss, point, v, 2), sum((expected[k] * v[k]).sum() for k in v))


def branching(x):
    out = torch.zeros(2)
    out[0] = x[x > 0].pow(3).sum()
    if x[0] > 0 and x.argmax().item() == 2:
        out[1] = x[0] * x[1]
    return out.sum()


def test_control_flow_and_assignment_in_a_batch_of_directions():
    x = torch.tensor([1.0, -1.0, 2.0])
    expected = torch.tensor([[6.0, 1, 0], [1, 0, 0], [0, 0, 12]])
    assert_close(hessian(branching, x), expected)
    assert_close(derivative_tensor(branching, x, 2), expected)
    assert_close(laplacian(branching, x), expected.trace())


@pytest.mark.parametrize("driver", [hessian, laplacian, lambda f, x: derivative_tensor(f, x, 3)])
def test_drivers_under_transforms(driver):
    def f(x):
        return torch.where(x > 0, x**4, -(x**5)).sum() * scalar(x)

    points = torch.tensor([[0.5, -0.7], [-0.3, 0.9]])
    expected = torch.stack([driver(f, x) for x in points])
    assert_close(torch.func.vmap(lambda x: driver(f, x))(points), expected)
    x, v = points
    slope = (driver(f, x + 1e-6 * v) - driver(f, x - 1e-6 * v)) / 2e-6
    assert_close(torch.func.jvp(lambda x: driver(f, x), (x,), (v,))[1], slope)
    assert_close(torch.func.grad(lambda x: driver(f, x).sum())(x) @ v, slope.sum())
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(driver(f, x), expected[0])


@pytest.mark.parametrize("driver", [hessian, laplacian])
def test_gradients_reach_parameters(driver):
    net, x = nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)), torch.randn(2)
    (got,) = torch.autograd.grad(driver(net, x).sum(), net[0].weight)
    second = torch.func.hessian(net)(x)[0]
    total = second.sum() if driver is hessian else second.trace()
    assert_close(got, torch.autograd.grad(total, net[0].weight)[0])


def test_no_grad_in_the_function_does_not_change_derivatives():
    def f(x):
        with torch.no_grad():
            y = x.exp()
        return (x * y).sum()

    x = torch.randn(3)
    assert_close(hessian(f, x).diagonal(), (2 + x) * x.exp())
    assert_close(laplacian(f, x), ((2 + x) * x.exp()).sum())


def test_all_chunks_see_one_dropout_mask():
    def f(x):
        return nn.functional.dropout(x).sum() ** 2

    x = torch.ones(12)
    H = hessian(f, x, chunk_size=2)
    kept = H.diagonal() / 8
    assert 0 < kept.sum() < 12
    assert_close(H, 8 * kept.outer(kept))


def test_drivers_nest():
    def energy(x):
        return derivative(lambda s: (s * x).sin(), torch.tensor(1.0)).sum() + laplacian(scalar, x)

    def reference(x):
        return (x * x.cos()).sum() + torch.func.hessian(scalar)(x).trace()

    x = torch.randn(2)
    assert_close(hessian(energy, x), nested_jacobian(reference, x, 2))
    inner = derivative_tensor(lambda x: hessian(scalar, x), x, 1)
    assert_close(inner, nested_jacobian(scalar, x, 3))


def test_constant_and_linear_functions():
    x = torch.randn(2)
    for f in (lambda x: 2.5, lambda x: torch.tensor(1.0), torch.sum):
        assert_close(hessian(f, x), torch.zeros(2, 2))
        assert_close(laplacian(f, x), torch.tensor(0.0))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x: derivative(scalar, x), TypeError, "needs a direction"),
        (lambda x: derivative(scalar, 1.0), TypeError, "tensors"),
        (lambda x: derivative(scalar, x, x[:1]), ValueError, "shape of x"),
        (lambda x: derivative(scalar, x, x.float()), TypeError, "dtype"),
        (lambda x: derivative(scalar, x, (x,)), TypeError, "same tuples"),
        (lambda x: derivative(scalar, x, x, -1), ValueError, "order"),
        (lambda x: derivative(torch.argmax, x, x), TypeError, "int64"),
        (lambda x: hvp(vector, x, x), ValueError, "one real number"),
        (lambda x: hessian(scalar, x.long()), TypeError, "real floating"),
        (lambda x: laplacian(scalar, x * 1j), TypeError, "view_as_real"),
        (lambda x: laplacian(scalar, x, chunk_size=0), ValueError, "chunk_size"),
        (lambda x: derivative_tensor(scalar, x[:0], 2), ValueError, "empty"),
        (lambda x: pullback(torch.sin, taylor(x, x))[1](x), ValueError, "y_bar"),
        (lambda x: laplacian(lambda y: hvp(scalar, y, y), x), NotImplementedError, "inside jet"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call(torch.randn(3))
