"""Whole programs: modules, control flow, assignment, transforms and nesting."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_utp
from torch_utp import Taylor, derivative, evaluate, hessian, jet, taylor


def differences(f, X, h=3e-4):
    """Three coefficients from five values. Torch's higher derivatives of norm layers are wrong."""
    a, b, c, d, e = (f(evaluate(X, k * h)) for k in range(-2, 3))
    first, second = 8 * (d - b) - (e - a), 16 * (d + b) - (e + a) - 30 * c
    return torch.stack([c, first / (12 * h), second / (24 * h * h)])


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.layer = kind(4, 3, num_layers=2, bidirectional=True)

    def forward(self, x):
        return self.layer(x)[0]


class Tokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(5, 4)
        self.attention = nn.MultiheadAttention(4, 2, batch_first=True)

    def forward(self, x):
        keys = self.embedding(torch.tensor([[0, 3], [1, 4]]))
        padding = torch.tensor([[False, False], [False, True]])
        return self.attention(x, keys, keys * x[:, :2], key_padding_mask=padding)[0]


MODULES = {
    "perceptron": lambda: nn.Sequential(nn.Linear(4, 5), nn.LayerNorm(5), nn.GELU()),
    "convolution": lambda: nn.Sequential(
        nn.Conv1d(3, 4, 2), nn.BatchNorm1d(4), nn.ReLU(inplace=True), nn.MaxPool1d(2), nn.Flatten()
    ),
    "instance norm": lambda: nn.InstanceNorm1d(3, affine=True, track_running_stats=True),
    "transformer": lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.0, "gelu", batch_first=True),
    "tokens": Tokens,
    "lstm": lambda: Recurrent(nn.LSTM),
    "gru": lambda: Recurrent(nn.GRU),
}


def buffers(module):
    return {name: buffer.clone() for name, buffer in module.named_buffers()}


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("name", MODULES)
def test_module(name, training):
    module, X = MODULES[name]().train(training), torch.randn(3, 2, 3, 4, requires_grad=True)
    twin, once = copy.deepcopy(module), copy.deepcopy(module)
    Y = jet(module, X)
    expected = differences(lambda x: torch.func.functional_call(twin, buffers(twin), x), X)
    assert_close(Y, expected, rtol=1e-6, atol=1e-6)
    weights = torch.randn_like(Y[:2])
    assert_close(
        torch.autograd.grad(Y[:2], [X, *module.parameters()], weights),
        torch.autograd.grad(expected[:2], [X, *twin.parameters()], weights),
        rtol=1e-6,
        atol=1e-6,
    )
    once(X[0])
    assert_close(module.state_dict(), once.state_dict())


def fill_entries(x):
    out = torch.zeros(2, 3)
    out[1][0] = x[0, 0].exp()
    for i in range(3):
        out[0, i] = x[i, i] ** 2
    return out


def accumulate(x):
    total, sums = torch.zeros(3), torch.ones(2, 3)
    for row in x:
        total += row.sin()
        sums[1] *= row
    return total + sums


def fill_like(x):
    out, other = torch.zeros_like(x), x.new_ones(3)
    out[x > 0] = x[x > 0].log()
    torch.mul(x[0], x[1], out=other) if isinstance(x, Taylor) else other.copy_(x[0] * x[1])
    return out + other


def write_through_views(x):
    y = x.sin()
    row, flat = y[0], y.view(-1)
    y.T[1].mul_(x[2])
    y.diagonal().add_(flat[:3].clone() ** 2)
    y.chunk(3)[2].exp_()
    y[[0, 1], [2, 2]] = 5.0
    return row * flat[3:6] + y


def copies_do_not_write_back(x):
    y = x.T * 2
    y.contiguous().zero_()
    y.reshape(-1).zero_()
    (y + 0).zero_()
    (y**1).zero_()
    y.T.view(-1)[0] = 1
    return y * x


def change_shape_in_place(x):
    y = x.exp()
    row = y[1]
    y.unsqueeze_(0).transpose_(1, 2)
    y[0, 0] *= x[0]
    return y.squeeze_(0) * row


def write_to_complex_views(x):
    z = torch.complex(x, x.cos())
    conjugate = z.conj()
    z.imag.mul_(x)
    return (z * z).real + conjugate.imag


def write_to_the_input(x):
    x[0] = x[1] * x[2]
    x **= 2
    return x


def newton(x):
    root = a = x.exp()
    while (root * root - a).abs().max() > 1e-15 * a.max():
        root = (root + a / root) / 2
    return (root + a / root) / 2 if x[0, 0] else None


def distribution(x):
    normal = torch.distributions.Normal(x[0], x[1].exp())
    return normal.log_prob(torch.as_tensor(x[2])) + torch.as_tensor(x, dtype=torch.float64)


PROGRAMS = [
    fill_entries,
    accumulate,
    fill_like,
    write_through_views,
    copies_do_not_write_back,
    change_shape_in_place,
    write_to_complex_views,
    write_to_the_input,
    newton,
    distribution,
]


@pytest.mark.parametrize("program", PROGRAMS)
def test_program(program):
    X = torch.randn(3, 3, 3)
    before = X.clone()
    assert_close(jet(program, X), differences(program, X), rtol=1e-6, atol=1e-6)
    assert torch.equal(X, before)
    assert torch.autograd.gradcheck(lambda X: jet(program, X), X.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("program", PROGRAMS)
def test_program_in_a_driver(program):
    x, v = torch.randn(2, 3, 3)
    expected = 2 * differences(program, taylor(x, v))[2]
    assert_close(derivative(program, x, v[None], 2)[0], expected, rtol=1e-6, atol=1e-6)
    H = hessian(lambda x: program(x).sum(), x)
    assert_close(torch.einsum("ijkl,ij,kl", H, v, v), expected.sum(), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("program", [accumulate, fill_entries, write_through_views])
def test_assignment_under_vmap(program):
    X = torch.randn(2, 3, 3, 3)
    assert_close(torch.func.vmap(lambda X: jet(program, X))(X)[1], jet(program, X[1]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_without_autograd(mode):
    module, X = MODULES["transformer"]().eval(), torch.randn(3, 2, 3, 4)
    expected = jet(module, X), jet(fill_like, X[:, 0, :, :3])
    with mode():
        got = jet(module, X), jet(fill_like, X[:, 0, :, :3])
    assert_close(got, expected)
    assert not got[0].requires_grad


def test_vmap_over_weights_and_grad_of_weights():
    X, weights = torch.randn(3, 2), torch.randn(4, 2, 2)

    def f(W):
        return jet(lambda x: torch.einsum("ij,j", W, x).exp(), X)

    def closed_form(W):
        a, b, c = X @ W.T
        return a.exp() * torch.stack([torch.ones(2), b, c + b * b / 2])

    for transform in (torch.func.jacrev, torch.func.jacfwd):
        got = torch.func.vmap(transform(f))(weights)
        assert_close(got, torch.func.vmap(transform(closed_form))(weights))


def test_a_tensor_that_outlives_the_call_is_ordinary_again():
    state, X = torch.ones(2), torch.randn(3, 2)
    assert_close(jet(lambda x: state.mul_(x), X), X)
    assert type(state) is torch.Tensor
    assert_close(state, X[0])


def test_a_view_that_outlives_the_call_is_a_view_again():
    state, X = torch.ones(3), torch.randn(3, 2)
    head = state[:2]
    assert_close(jet(lambda x: (head.mul_(x), state)[1], X)[:, :2], X)
    state.add_(1)
    assert_close(head, X[0] + 1)


def test_compile_steps_around_jet():
    def f(x):
        return jet(lambda y: y.sin() * y, taylor(x, x)).exp() + hessian(torch.prod, x)

    compiled = torch.compile(f, backend="eager")
    for x in torch.randn(2, 2):
        assert_close(compiled(x), f(x))


def test_nested_outputs_and_constants():
    X = torch.randn(3, 4)
    out = jet(lambda x: {"a": [x * 2, (torch.ones(2), 1.5)], "b": x.max(0), "c": None}, X)
    assert_close(out["a"], [2 * X, (taylor(torch.ones(2), order=2), torch.tensor([1.5, 0, 0]))])
    assert out["b"].indices == X[0].argmax()
    assert_close(out["b"].values, X[:, X[0].argmax()])
    assert out["c"] is None


def test_constants_carry_no_coefficients():
    x = Taylor(torch.randn(3, 2))
    for constant in (x.detach(), x.data, torch.ones_like(x), x.floor(), x > 0, x.new_zeros(2)):
        assert type(constant) is torch.Tensor
        assert constant.shape == (2,)


def test_nested_jets_keep_their_variables_apart():
    def outer(x):  # coefficient k of exp(x s) in s is xᵏ / k!
        return jet(lambda s: (x * s).exp(), torch.tensor([0.0, 1, 0, 0]))

    expected = torch.tensor([[1, 2, 2, 4 / 3], [0, 1, 2, 2], [0, 0, 1 / 2, 1]])
    assert_close(jet(outer, torch.tensor([2.0, 1, 0])), expected)

    def confusable(x):
        return x * derivative(lambda y: x + y, x)

    assert derivative(confusable, torch.tensor(1.0)) == 1


def test_coefficients_inside_the_function():
    X = torch.randn(3, 2)
    assert_close(jet(lambda x: x + Taylor(2 * x.coefficients), X), 3 * X)


def test_factorizations_start_as_torch_does():
    X = torch.randn(3, 5, 2, dtype=torch.complex128)
    for f in (torch.linalg.svd, torch.linalg.qr, lambda A: torch.linalg.eigh(A[:2])):
        assert_close([Y[0] for Y in jet(f, X)], list(f(X[0])))
    U, S, Vh = jet(torch.linalg.svd, X)
    assert_close(jet(lambda U, S, Vh: U[:, :2] * S @ Vh, U, S, Vh), X)
    assert_close(jet(lambda U: U.mH @ U, U), taylor(torch.eye(5, dtype=X.dtype), order=2))


def test_matrix_function_at_a_tie():
    def f(s):
        A = torch.eye(3) + 1
        A[0, 0] += s
        return torch_utp.linalg.logm(A).trace()

    zero = torch.tensor(0.0)
    expected = torch.tensor([math.log(4), 0.75, -0.28125])
    assert_close(jet(f, taylor(zero, zero + 1, order=2)), expected)
    assert_close(hessian(f, zero), 2 * expected[2])


def test_where_no_series_exists():
    X = taylor(torch.diag(torch.tensor([1.0, 0])), torch.diag(torch.tensor([0.0, 1])))
    for f in (torch.linalg.inv, torch.linalg.inv_ex, torch.linalg.pinv):
        with pytest.raises(torch.linalg.LinAlgError):
            jet(f, X)
