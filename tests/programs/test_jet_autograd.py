"""Functions that differentiate inside themselves, or call TorchScript.

Each is compared with nested autograd of the same function, on plain tensors.
"""

import pytest
import torch
import torch.nn.functional as F
from foreign_checks import assert_derivatives, assert_drivers, by_autograd
from torch import func
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_utp
from torch_utp import derivative, jet, laplacian, linalg, taylor


def energy(x):
    distances = (x[:, None] - x + 2 * torch.eye(len(x))).square()
    return (distances + 1).rsqrt().sum() + x.sin().prod()


def slope(y, x, **options):
    return torch.autograd.grad(y.sum(), x, create_graph=True, **options)[0]


def forces(x):
    return -slope(energy(x.requires_grad_()), x)


def assembled(x):
    out = torch.zeros(4)
    out[:3] = x.exp()
    out[1:].mul_(x)
    return slope(out.unsqueeze_(0).cumsum(1).square(), x)


def matrix(x):
    return x.outer(x.cos()) + x.cos().outer(x) + torch.diag(torch.tensor([4.0, 6, 9]))


def hencky(x):
    return linalg.logm(matrix(x)).square().sum()


FUNCTIONS = {
    "forces": forces,
    "unmarked": lambda x: slope(slope(energy(x), x) * x, x),
    "assembled": assembled,
    "branching": lambda x: slope(x.exp() if x.sum() else x, x) * (x[x > 0] ** 2).sum(),
    "detached": lambda x: slope(x**5 * x.detach().sign() * (x / x.data).detach(), x),
    "functional": lambda x: torch.autograd.functional.hessian(energy, x.requires_grad_(), True),
    "checkpoint": lambda x: slope(checkpoint(energy, x, use_reentrant=False), x),
    "grad": func.grad(energy),
    "written views": func.grad(
        lambda x: F.pad(x.outer(x.cos())[None], (1, 2, 1, 0), "circular").cumsum(2).sin().sum()
    ),
    "written view": func.grad(lambda x: (y := x * 2, y[1:].mul_(x[:2]))[0].cumsum(0).sin().sum()),
    "jvp of a view": lambda x: func.jvp(lambda z: z[1:].sin(), (x[1:],), (x[:2],))[1],
    "vmap": lambda x: func.vmap(func.grad(energy))(torch.stack([x, x.cos()])),
    "jvp": lambda x: func.jvp(energy, (x,), (x.sin(),))[1],
    "hessian": func.hessian(energy),
    "closure": lambda x: func.grad(lambda z: energy(z * x))(torch.ones(3)),
    "closure under vmap": lambda x: func.vmap(lambda c: energy(c * x))(torch.ones(2)),
    "own linalg": lambda x: slope(hencky(x), x),
    "own linalg, twice": func.hessian(lambda x: linalg.inv(matrix(x)).square().sum()),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_derivatives_inside(name):
    assert_derivatives(FUNCTIONS[name], torch.tensor([0.3, -0.8, 1.1]))


@pytest.mark.parametrize("name", ["forces", "grad", "assembled"])
def test_in_the_drivers(name, dtype):
    assert_drivers(FUNCTIONS[name], torch.tensor([0.3, -0.8, 1.1], dtype=dtype))


def test_without_a_graph():
    """The series needs none, inside the function or around it."""
    x, v = torch.randn(2, 3)
    with torch.no_grad():
        got = derivative(lambda x: -torch.autograd.grad(energy(x), x)[0], x, v, 2)
    assert_close(got, by_autograd(forces, x, v, 2)[2])


def test_without_a_graph_where_torch_would_take_a_short_cut():
    x, v = torch.tensor([1.0, 0, 3]), torch.ones(3, requires_grad=True)
    got = derivative(lambda x: torch.autograd.grad(x.cumprod(0).sum(), x)[0], x, v)
    assert got.tolist() == [4, 5, 1]


def network():
    return torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))


def residual(net, points):
    u = net(points)
    du = slope(u, points)
    return du[:, 1:] + u * du[:, :1] - slope(du[:, 0], points)[:, :1]


def test_training_on_the_derivative_of_a_residual():
    net, (points, v) = network(), torch.randn(2, 5, 2)
    ours = derivative(lambda p: residual(net, p), points, v, 2)
    theirs = by_autograd(lambda p: residual(net, p), points, v, 2)[2]
    assert_close(ours, theirs)
    parameters = list(net.parameters())
    assert_close(*(torch.autograd.grad(y.square().sum(), parameters) for y in (ours, theirs)))


def test_a_residual_as_a_function_of_a_weight():
    net, points = network(), torch.randn(5, 2)

    def loss(weight):
        def moved(p):
            return func.functional_call(net, {"0.weight": weight.view(4, 2)}, p)

        return residual(moved, points.clone().requires_grad_()).square().sum()

    assert_drivers(loss, torch.randn(8))


def test_transforms_on_both_sides():
    x, v, weights = torch.randn(3), torch.randn(3), torch.randn(2, 3)

    def field(w, x):
        passed = func.grad(lambda w, x: energy(w * x), argnums=1)(w, x)
        return passed + func.grad(lambda x: energy(w + x))(x) + func.vmap(torch.mul)(w, x)

    def ours(w):
        return derivative(lambda x: field(w, x), x, v).sum()

    def theirs(w):
        return func.jvp(lambda x: field(w, x), (x,), (v,))[1].sum()

    assert_close(*(func.vmap(func.grad_and_value(f))(weights) for f in (ours, theirs)))
    assert_close(*(func.jvp(f, (weights[0],), (weights[1],)) for f in (ours, theirs)))


@pytest.mark.parametrize(
    "f",
    [
        lambda x: derivative(forces, x, x.cos()),
        lambda x: slope(derivative(energy, x.requires_grad_(), x.cos()), x),
        lambda x: derivative(lambda s: slope(energy(x * x * s), x), torch.tensor(1.0)),
    ],
    ids=["autograd inside", "autograd between", "in the outer variable"],
)
def test_nested_calls(f):
    x, v = torch.randn(2, 3)
    up, down = (f((x + h * v).requires_grad_()) for h in (1e-6, -1e-6))
    assert_close(derivative(f, x, v), (up - down) / 2e-6, rtol=1e-6, atol=1e-7)


def test_the_first_attempt_leaves_no_trace():
    norm = torch.nn.BatchNorm1d(3)

    def f(x):
        y = F.dropout(norm(x)).square()
        try:
            return slope(y, x)
        except NotImplementedError:
            return x

    x = torch.randn(4, 3)
    torch.manual_seed(1)
    got = jet(f, x[None])[0]
    assert norm.num_batches_tracked == 1
    torch.manual_seed(1)
    assert_close(got, f(x.requires_grad_()))


@pytest.mark.parametrize("before", [torch.clone, forces])
def test_a_gradient_in_a_detached_value_warns(before):
    with pytest.warns(UserWarning, match="on x itself"):
        assert not derivative(lambda x: forces(before(x).detach()), *torch.randn(2, 3)).any()


def test_a_gradient_of_a_norm_at_zero_warns():
    with pytest.warns(UserWarning, match="squared norm"):
        derivative(func.grad(lambda x: x.norm() ** 2), torch.zeros(3), torch.ones(3))


@pytest.mark.parametrize("gradient", [False, True])
def test_an_lstm_in_float32(gradient):
    lstm, (x, v) = torch.nn.LSTM(2, 2), torch.randn(2, 2, 2)

    def f(x):
        return slope(lstm(x)[0], x) if gradient else lstm(x)[0]

    expected = by_autograd(f, x, v, 1)[1].float()
    lstm.float()
    assert_close(derivative(f, x.float(), v.float()), expected)


KEPT = torch.zeros(3, dtype=torch.float64)


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (lambda x: energy(x.requires_grad_()).backward(), RuntimeError, "autograd.grad"),
        (lambda x: KEPT.add_(forces(x)), RuntimeError, "made outside"),
        (lambda x: forces(x).sum().item(), TypeError, "Taylor value"),
        (lambda x: forces(x).tolist(), TypeError, "Taylor value"),
        (
            lambda x: slope(linalg.funm(matrix(x), lambda w: w * 2), x),
            NotImplementedError,
            "may hold parameters",
        ),
        (
            lambda x: linalg.funm(matrix(x.requires_grad_()), lambda w: w * x[0]),
            NotImplementedError,
            "closes over",
        ),
    ],
)
def test_refusals(f, error, message):
    with pytest.raises(error, match=message):
        laplacian(f, torch.rand(3))
    assert not KEPT.any()
    assert_close(func.vmap(func.grad(torch.sin))(torch.zeros(2)), torch.ones(2))


def test_values_that_the_function_keeps():
    cache = []

    def f(x):
        cache.append(torch.arange(3.0) * slope(x.sum(), x))
        return cache[0] * x

    for _ in range(2):
        assert_close(derivative(f, torch.ones(3), torch.ones(3)), torch.arange(3.0))
    assert (cache[0] + 1).tolist() == [1, 2, 3]
    jet(lambda x: cache.append(forces(x)), torch.ones(2, 3))
    with pytest.raises(RuntimeError, match="finished call"):
        cache[-1] + 1


def scattered(x: torch.Tensor, scale: float = 2.0, rounds: int = 1):
    out = torch.zeros(2, dtype=x.dtype).index_add_(0, torch.tensor([0, 1, 0]), x.exp())
    for _ in range(rounds):
        out = torch.sin(out * scale) if bool(out.sum() > 0) else out
    return out + x.detach().sign().sum()


scripting = pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="no TorchScript")


@scripting
def test_a_script_function(dtype):
    script, x = torch.jit.script(scattered), torch.tensor([0.3, -0.8, 1.1], dtype=dtype)
    assert_drivers(lambda x: script(x, rounds=2), x)
    with pytest.raises(TypeError, match="round"):
        jet(lambda x: script(x, round=2), taylor(x, x))


def test_detach_in_a_script_makes_a_constant():
    script = torch.jit.CompilationUnit("def f(x):\n  return x * x.detach()\n").f
    assert jet(script, torch.tensor([2.0, 1, 0])).tolist() == [4, 2, 0]


@scripting
@pytest.mark.parametrize("traced", [False, True])
def test_a_script_module_that_has_been_trained(traced):
    net, (points, v) = network(), torch.randn(2, 5, 2)
    script = torch.jit.trace(net, points) if traced else torch.jit.script(net)
    for _ in range(4):  # its executor now has an optimized plan
        script(points.clone().requires_grad_()).sum().backward()
    ours = derivative(lambda p: residual(script, p), points, v, 2)
    theirs = by_autograd(lambda p: residual(net, p), points, v, 2)[2]
    assert_close(*((y, torch.autograd.grad(y.sum(), net[0].weight)) for y in (ours, theirs)))


def test_torch_is_left_as_it_was():
    kinds = type(torch.autograd.Function), *torch_utp._runtime.torch_private.SCRIPTS
    before = [dict(vars(kind)) for kind in kinds]
    with pytest.raises(ZeroDivisionError):
        jet(lambda x: forces(x) + 1 / 0, torch.ones(2, 3))
    assert [dict(vars(kind)) for kind in kinds] == before


@pytest.mark.parametrize("offset", [0, 1e-9])
def test_gradients_whose_formula_in_torch_divides_by_zero(offset):
    def series(f, x, v):
        return jet(lambda x: slope(f(x), x), taylor(x + offset * v, v, order=2))

    zero, one = torch.zeros(()), torch.ones(())
    assert_close(series(torch.special.i1, zero, one), torch.tensor([1 / 2, 0, 3 / 16]))
    assert_close(series(torch.sinc, zero, one), torch.tensor([0, -(torch.pi**2) / 3, 0]))
    cofactors = series(torch.linalg.det, torch.diag(torch.tensor([2.0, 0, 0])), torch.eye(3))
    assert_close(cofactors, torch.tensor([[0.0, 0, 0], [0, 2, 2], [1, 1, 1]]).diag_embed())
    with pytest.warns(UserWarning, match="divides by what may vanish"):
        series(lambda x: x.clone().sinc_(), zero, one)


def test_an_in_place_operator_with_a_default_of_its_own():
    def f(x):
        return slope(F.dropout2d(x**3), x)

    X = taylor(torch.ones(1, 16, 1, 1), torch.ones(1, 16, 1, 1), order=2)
    Y = jet(f, X).view(3, 16).T
    assert {tuple(row) for row in Y.tolist()} == {(0, 0, 0), (6, 12, 6)}
