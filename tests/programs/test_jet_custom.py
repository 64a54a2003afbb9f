"""Custom autograd Functions, against the same maps written with torch's operators."""

import numpy as np
import pytest
import torch
from foreign_checks import assert_derivatives, assert_drivers, assert_near, by_autograd
from torch.autograd import Function
from torch.autograd.function import once_differentiable
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from torch_utp import derivative, hessian, hvp, jet, register_rule, taylor
from torch_utp._engine import table

POINT = [0.3, -0.8, 1.1]


def function(forward, backward):
    """A Function of one argument, which keeps it and its result."""

    class Made(Function):
        @staticmethod
        def forward(ctx, x):
            y = forward(x)
            ctx.save_for_backward(x, y)
            return y

        @staticmethod
        def backward(ctx, bar):
            return backward(bar, *ctx.saved_tensors)

    return Made.apply


def in_numpy(f):
    return lambda x: torch.from_numpy(f(x.detach().cpu().numpy())).to(x.device)


class Gauss(Function):
    """It works in place, and saves its slope, so autograd has only its first derivative."""

    @staticmethod
    def forward(ctx, x, width):
        y = x.detach().square().div_(-width).exp_()
        if any(ctx.needs_input_grad):
            ctx.slopes = -2 * x * y / width, y * (x / width) ** 2
        return y

    @staticmethod
    @once_differentiable
    def backward(ctx, bar):
        x_slope, width_slope = ctx.__dict__.pop("slopes")
        return bar * x_slope, (bar * width_slope).sum()


class Swish(Function):
    @staticmethod
    def forward(x, gain=2.0):
        gate = (gain * x).sigmoid()
        return x * gate, gate

    @staticmethod
    def setup_context(ctx, inputs, output):
        ctx.gain = inputs[1]
        ctx.save_for_backward(inputs[0])
        ctx.mark_non_differentiable(output[1])

    @staticmethod
    def backward(ctx, bar, _):
        (x,) = ctx.saved_tensors
        gate = (ctx.gain * x).sigmoid()
        return bar * gate * (1 + ctx.gain * x * (1 - gate)), None


class Store(Function):
    """Its backward pass is right only if the entry held nothing that varies."""

    @staticmethod
    def forward(ctx, table, value, place):
        table.data[place], ctx.place = value, place
        return table

    @staticmethod
    def backward(ctx, bar):
        return bar, bar[ctx.place], None


class Double(Function):
    @staticmethod
    def forward(ctx, x):
        ctx.mark_dirty(x)
        x.numpy()[...] *= 2
        return x

    @staticmethod
    def backward(ctx, bar):
        return 2 * bar


class Wave(Function):
    """The derivative of order n of the sine. Its backward pass calls it again."""

    @staticmethod
    def forward(ctx, x, n):
        ctx.n = n
        ctx.save_for_backward(x)
        return in_numpy(lambda x: np.sin(x + n * np.pi / 2))(x).to(x.dtype)

    @staticmethod
    def backward(ctx, bar):
        return bar * Wave.apply(*ctx.saved_tensors, ctx.n + 1), None


def stored(x):
    table = Store.apply(torch.empty(2, 3, dtype=x.dtype), x.sin(), 0)
    return Store.apply(table, table[0] * x, 1).prod(0)


def doubled(x):
    y = x.sin()
    Double.apply(y)
    return y


def through(x):
    return x + (x.round() - x).detach()


rounded = function(torch.round, lambda bar, x, y: bar)
reversed_ = function(lambda x: x.view_as(x), lambda bar, x, y: -bar)
tangent = function(in_numpy(np.tan), lambda bar, x, y: bar * (1 + y * y))
WIDTH = torch.tensor(2.0)

CASES = {
    "transparent": (lambda x: Gauss.apply(x, WIDTH), lambda x: (-x * x / 2).exp()),
    "setup_context": (lambda x: Swish.apply(x)[0], lambda x: x * (2 * x).sigmoid()),
    "writing": (stored, lambda x: x.sin() ** 2 * x),
    "straight through": (lambda x: (rounded(x) + x).exp(), lambda x: (through(x) + x).exp()),
    "reversal": (lambda x: reversed_(x * x).exp(), lambda x: (2 * (x * x).detach() - x * x).exp()),
    "opaque, by its result": (tangent, torch.tan),
    "opaque, by itself": (lambda x: Wave.apply(x, 0), torch.sin),
    "opaque, in place": (doubled, lambda x: 2 * x.sin()),
    "checkpoint": (lambda x: checkpoint(torch.tan, x, use_reentrant=True), torch.tan),
}


@pytest.mark.filterwarnings("ignore:None of the inputs have requires_grad")
@pytest.mark.parametrize("name", CASES)
def test_series_and_drivers(name, dtype):
    f, reference = CASES[name]
    x = torch.tensor(POINT, dtype=dtype)
    assert_derivatives(f, x, reference)
    assert_drivers(f, x, reference)


@pytest.mark.parametrize("name", ["transparent", "setup_context", "opaque, by its result"])
def test_under_the_functions_own_autograd(name):
    def slope(f):
        return lambda x: torch.autograd.grad(f(x).sum(), x, create_graph=True)[0]

    f, reference = map(slope, CASES[name])
    assert_derivatives(f, torch.tensor(POINT), reference)
    assert_drivers(f, torch.tensor(POINT), reference)


def test_under_the_functions_own_transform():
    f, reference = (torch.func.grad(lambda x, g=g: g(x).sum()) for g in CASES["setup_context"])
    assert_drivers(f, torch.tensor(POINT), reference)


def test_a_result_without_derivatives_is_constant():
    assert not jet(Swish.apply, torch.ones(2, 3))[1][1].any()


def test_gradients_of_parameters():
    width, (x, v) = torch.tensor(2.0, requires_grad=True), torch.randn(2, 3)
    ours = derivative(lambda x: Gauss.apply(x, width), x, v, 2)
    theirs = by_autograd(lambda x: (-x * x / width).exp(), x, v, 2)[2]
    assert_near(*(torch.autograd.grad(y.sum(), width)[0] for y in (ours, theirs)))
    with torch.no_grad():
        assert not derivative(lambda x: Gauss.apply(x, width), x, v).requires_grad


def test_passes_that_differ_only_off_the_curve():
    scales = torch.tensor([1.0, 3.0])
    skewed = function(torch.clone, lambda bar, x, y: bar * scales)
    got = hvp(lambda x: skewed(x).prod(), torch.ones(2), torch.tensor([1.0, 0]))
    assert_close(got, torch.tensor([0, 3.0]))


def test_passes_that_differ_only_at_a_higher_order():
    surrogate = function(torch.clone, lambda bar, x, y: bar * x.cos())
    assert_close(derivative(surrogate, torch.tensor(0.0), order=3), torch.tensor(-1.0))


def test_a_complex_function():
    f = function(in_numpy(np.exp), lambda bar, x, y: bar * y.conj())
    X = torch.randn(4, 2, dtype=torch.complex128)
    assert_close(jet(f, X), jet(torch.exp, X))


def test_a_library_that_needs_requires_grad_to_avoid_its_function():
    class Fixed(Function):
        @staticmethod
        def forward(ctx, x):
            if ctx.needs_input_grad[0]:
                raise RuntimeError("no gradient in x")
            return x.exp()

    assert_derivatives(lambda x: x.exp() if x.requires_grad else Fixed.apply(x), torch.rand(3))


class Cosine(Function):
    """It saves a slope that nothing can follow."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = -np.sin(x.item())
        return x.new_tensor(np.cos(x.item()))

    @staticmethod
    def backward(ctx, bar):
        return bar * ctx.slope


class Attach(Function):
    """Its forward pass never touches x."""

    @staticmethod
    def forward(ctx, value, slopes, x):
        ctx.slopes = slopes
        return value

    @staticmethod
    def backward(ctx, bar):
        return None, None, bar * ctx.slopes[0]


def attached(x):
    return Attach.apply(x.detach().cos(), (-x.detach().sin(),), x)


@pytest.mark.parametrize("f", [Cosine.apply, attached])
def test_a_saved_slope_gives_the_first_derivative_only(f):
    assert_close(derivative(f, torch.tensor(1.0)), -torch.tensor(1.0).sin())
    for second in (lambda x: derivative(f, x, order=2), lambda x: hessian(f, x)):
        with pytest.raises(NotImplementedError, match="only the first derivative"):
            second(torch.tensor(0.0 if f is not attached else 1.0))


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (function(torch.clone, lambda bar, x, y: bar.clamp(-0.1, 0.1)), "not linear"),
        (function(in_numpy(np.sin), lambda bar, x, y: bar * in_numpy(np.cos)(x)), "backward pass"),
        (lambda x: derivative(tangent, x, x), "nested"),
    ],
)
def test_refusals(f, message):
    with pytest.raises(NotImplementedError, match=message):
        jet(f, taylor(*torch.rand(2, 3), order=2))


def test_a_second_gradient_through_a_backward_rule_raises():
    x = torch.rand(3, requires_grad=True)
    y = derivative(lambda x: tangent(x).exp(), x, torch.ones(3))
    (gradient,) = torch.autograd.grad(y.sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="backward rule"):
        gradient.sum().backward()


def test_a_rule_for_a_function(monkeypatch):
    monkeypatch.setitem(table.RULES, Cosine, None)
    register_rule(Cosine)(torch.cos)
    assert derivative(Cosine.apply, torch.tensor(0.0), order=2) == -1


def test_a_root_at_a_tie():
    def root(A):
        w, V = torch.linalg.eigh(A)
        return V * w.sqrt() @ V.mT

    def pull(bar, A, R):
        s, V = torch.linalg.eigh(R)
        return V @ (V.mT @ bar @ V / (s[:, None] + s)) @ V.mT

    X = torch.tensor([[0.0, 1], [1, 0]])
    assert_close(derivative(function(root, pull), torch.eye(2), X, 3), 3 / 8 * X)
