"""`capture` against the function itself, on other arguments and other weights than it saw."""

import copy
import io
from functools import partial

import pytest
import torch
from torch import nn
from torch.func import vmap
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

import torch_utp as utp
from torch_utp import capture, derivative, hessian, laplacian


def network():
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 9))


def matrix(net, x):
    A = net(x).unflatten(-1, (3, 3))
    return A @ A.mT + torch.tensor([1.0, 3, 9], dtype=x.dtype).diag()


def frozen_factor(net, x):
    with torch.no_grad():
        scale = net(x).exp()
        y = net(x).clamp_(-0.2, 0.2)
    z = net(x)
    with torch.no_grad():
        z.mul_(2)
    return scale * derivative(net, x, x.detach(), 2) + y * z + net(x).detach()


def by_autograd(net, x):
    point = x.detach().requires_grad_()
    return torch.autograd.grad(net(point).sigmoid().sum(), point, create_graph=True)[0] * x


def assembled(net, x):
    def f(y):
        out = torch.zeros(2, dtype=x.dtype)
        out[1] = net(y).prod()
        return out

    total = torch.tensor([1.0, 2, 3], dtype=x.dtype)
    total[1:] += derivative(f, x, x, 2)
    return total


PROGRAMS = {
    "derivative": lambda net, x: derivative(net, x, x.sin(), 4),
    "stacks": lambda net, x: utp.jet(net, utp.taylor(x, x, order=8)),
    "laplacian": lambda net, x: vmap(partial(laplacian, net, chunk_size=2))(x.outer(x)),
    "weight": lambda net, x: laplacian(net, x, weight=x.outer(x.cos())),
    "hessian": lambda net, x: hessian(lambda y: net(y).exp().norm(), x),
    "tensor": lambda net, x: utp.derivative_tensor(net, x, 2),
    "logdet": lambda net, x: laplacian(lambda y: matrix(net, y).logdet(), x),
    "eigenvalues": lambda net, x: hessian(lambda y: torch.linalg.eigvalsh(matrix(net, y))[0], x),
    "qr": lambda net, x: derivative(lambda y: tuple(torch.linalg.qr(matrix(net, y))), x, x, 2),
    "nested": lambda net, x: derivative(lambda y: derivative(net, y, y), x, x),
    "forward mode": lambda net, x: torch.func.jacfwd(net)(x),
    "complex": lambda net, x: derivative(lambda y: (1j * net(y)).exp().conj().sin().imag, x, x, 2),
    "no_grad": frozen_factor,
    "autograd": by_autograd,
    "assignment": assembled,
}


def with_gradients(f, x, net):
    results = tree_leaves(f(x))
    total = sum(y.sin().sum() for y in results)
    return results, torch.autograd.grad(total, [x, *net.parameters()], materialize_grads=True)


@pytest.mark.parametrize("name", PROGRAMS)
def test_values_and_gradients(name):
    f = partial(PROGRAMS[name], net := network())
    with torch.no_grad():
        captured = capture(f, torch.randn(3))
        for parameter in net.parameters():
            parameter.add_(torch.randn_like(parameter) / 8)
    x = torch.randn(6, requires_grad=True)[::2]
    captured(x)
    assert_close(with_gradients(captured, x, net), with_gradients(f, x, net))
    assert set(captured.parameters()) <= set(net.parameters())


def test_it_compiles_whole_and_exports():
    dtype = torch.float32
    net = network().to(dtype)

    def f(points, power):
        x = points["x"]
        return {"y": laplacian(lambda y: net(y).norm() ** power, x), "power": power}

    x, example = torch.randn(2, 3, dtype=dtype)
    captured = capture(f, {"x": example}, 3)
    compiled = torch.compile(captured, fullgraph=True, backend="aot_eager")
    torch.export.save(torch.export.export(captured, ({"x": example}, 3)), file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    for module in loaded, copy.deepcopy(captured):
        assert_close(module({"x": x}, 3), f({"x": x}, 3))
    x.requires_grad_()
    assert_close(
        *(with_gradients(lambda x, g=g: g({"x": x}, 3)["y"], x, net) for g in (compiled, f))
    )
    nn.init.zeros_(net[2].weight), nn.init.zeros_(net[2].bias)
    with pytest.raises(RuntimeError, match="norm at zero"):
        compiled({"x": x}, 3)


def test_a_network_needs_only_the_operators_of_torch():
    captured = capture(partial(PROGRAMS["derivative"], network()), torch.randn(3))
    assert "torch_utp" not in captured.program.code and "tanh" in captured.program.code


def test_a_tie_raises_in_the_example_and_later():
    f = partial(hessian, lambda A: torch.linalg.eigvalsh(A).exp().sum())
    with pytest.raises(RuntimeError, match="at a tie"):
        capture(f, torch.eye(2))
    with pytest.raises(RuntimeError, match="tied eigenvalues"):
        capture(f, torch.randn(2, 2))(torch.eye(2))


def test_state_and_random_numbers_go_on():
    net = nn.Sequential(nn.BatchNorm1d(3), nn.Dropout(0.5), nn.Tanh())
    x = torch.randn(8, 3)
    captured = capture(lambda x: derivative(net, x, x.cos(), 2), x)
    twin = copy.deepcopy(net)
    results = []
    for f in captured, lambda x: derivative(twin, x, x.cos(), 2):
        torch.manual_seed(1)
        results.append([f(x + 1), f(x + 1)])
    assert_close(*results)
    assert_close(net.state_dict(), twin.state_dict())
    assert not torch.equal(*results[0])


class Straight(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.round())
    backward = staticmethod(lambda ctx, grad: grad)


@torch.overrides.wrap_torch_function(lambda x: (x,))
def peeking(x):
    return x


def written(x):
    z = torch.zeros(2)
    z[0] = x[0]
    return x if z.sum() > 0 else -x


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x: x if x.sum() > 0 else -x, "depends on the values"),
        (lambda x: laplacian(lambda y: y.sin() if y[0] > 0 else y, x), "depends on the values"),
        (lambda x: x[x > 0], "depends on the values"),
        (lambda x: x * x.tolist()[0], "depends on the values"),
        (lambda x: x * x.detach().numpy()[0], "depends on the values"),
        (lambda x: torch.tensor([x.detach()[0], 1]), "depends on the values"),
        (lambda x: x if torch.rand(()) > 0.5 else -x, "depends on the values"),
        (written, "depends on the values"),
        (lambda x: derivative(peeking, x, x), "depends on the values"),
        (lambda x: derivative(torch.i0, x, x), "depends on the values"),
        (Straight.apply, "custom autograd.Function"),
        (lambda x: x.sum().backward(), "backward"),
        (lambda x: x.mul_(2), "leaves its arguments"),
        (lambda x: laplacian(nn.Dropout(), x, chunk_size=1), "chunk_size"),
        (lambda x: x + torch.rand(3, generator=torch.Generator()), "Generator"),
        (partial(torch.mul, 2 * torch.ones(1, requires_grad=True)), "outside the function"),
    ],
)
def test_what_cannot_be_recorded_raises(f, message, monkeypatch):
    for key in peeking, torch.ops.aten.i0.default:
        monkeypatch.setitem(utp._engine.table.RULES, key, lambda x: x * x.detach().tolist()[0])
    x = torch.ones(3)
    with pytest.raises(RuntimeError, match=message):
        capture(f, x)
    assert x.tolist() == [1, 1, 1] and derivative(torch.square, x[0], order=2) == 2


def test_constants_may_steer():
    captured = capture(lambda x: x * int(torch.arange(4)[torch.arange(4) > 1].sum()), torch.ones(2))
    assert captured(torch.tensor([1.0, 2])).tolist() == [5, 10]


def test_other_arguments_raise():
    captured = capture(torch.mul, torch.ones(2), 2)
    for args in (torch.ones(3), 2), (torch.ones(2).float(), 2), (torch.ones(2), 3), ():
        with pytest.raises(ValueError, match="Capture it again"):
            captured(*args)
    with pytest.raises(TypeError, match="dense tensors"):
        capture(lambda net, x: net(x), network(), torch.ones(3))


def test_a_gradient_inside_a_driver():
    net = network()

    def f(x):
        return derivative(torch.func.grad(lambda y: net(y).sin().sum()), x, x.cos(), 2)

    x = torch.randn(3, requires_grad=True)
    captured = capture(f, torch.randn(3))
    assert_close(with_gradients(captured, x, net), with_gradients(f, x, net))
