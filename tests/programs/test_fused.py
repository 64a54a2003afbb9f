"""The compiled entrywise recurrences, against the plain ones in float64."""

from functools import partial

import pytest
import torch
from torch.func import jacrev, vmap
from torch.nn.functional import linear
from torch.testing import assert_close

from torch_utp import derivative, jet, laplacian
from torch_utp._engine import compiled
from torch_utp._engine.shortcuts import arithmetic

pytestmark = pytest.mark.skipif(not compiled.AVAILABLE, reason="the module is not built")

FUNCTIONS = {
    **{name: getattr(torch, name) for name in ("exp", "sigmoid", "tanh", "tan", "sin", "cosh")},
    "products": lambda x: x.square() * x.flip(-1) * x.exp(),
    "gelu": torch.nn.functional.gelu,
}


@pytest.fixture
def calls(monkeypatch, device):
    if device.type != "cpu":
        pytest.skip("the kernels are for the CPU")
    found, kernel = [], compiled.module.run
    monkeypatch.setattr(compiled.module, "run", lambda *args: found.append(args) or kernel(*args))
    return found


def plainly(run):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "AVAILABLE", False)
        return run()


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("D", "shape"), [(3, ()), (4, (7, 5)), (8, (16,)), (3, (8209,))])
def test_values_and_gradients(name, D, shape, dtype, calls):
    X = torch.rand(*shape, D).movedim(-1, 0).requires_grad_()  # whose terms are not contiguous
    weights = torch.randn(D, *shape)

    def run(dtype):
        f, curve = FUNCTIONS[name], X.to(dtype)
        results = jet(f, curve), derivative(f, curve[0], curve[1], D - 1)
        slopes = [torch.autograd.grad((y * weights).sum(), X, retain_graph=True) for y in results]
        return *results, slopes[0][0], slopes[1][0]

    for ours, theirs in zip(run(dtype), plainly(lambda: run(torch.float64)), strict=True):
        assert (ours - theirs).norm() <= 100 * torch.finfo(dtype).eps * theirs.norm()
    assert calls


@pytest.mark.parametrize("name", ["tanh", "sin", "products"])
def test_every_mode_of_autograd(name, calls):
    X = torch.rand(4, 2, requires_grad=True)

    def f(X):
        return jet(FUNCTIONS[name], X)

    options = {"fast_mode": True, "check_batched_grad": True}
    assert torch.autograd.gradcheck(f, X, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(f, X, check_fwd_over_rev=True, **options)
    assert calls


def test_each_vmap_is_one_more_axis(calls):
    x, v = torch.randn(2, 3, 4, requires_grad=True), torch.randn(2)

    def run():
        y = vmap(vmap(lambda x: derivative(FUNCTIONS["products"], x, v, 3), 1), 1)(x)
        return y, torch.autograd.grad(y.square().sum(), x)

    assert_close(run(), plainly(run))
    assert len(calls) > 4


def test_extremes_stay_in_their_entries(calls):
    x = torch.tensor([1000, 0.5, torch.nan, -1000], dtype=torch.float32)
    for f in torch.exp, torch.sigmoid, torch.tanh:

        def run(f=f):
            return jet(f, torch.stack([x, *torch.ones(3, 4, dtype=x.dtype)]))

        assert_close(run(), plainly(run), equal_nan=True)
    assert jet(torch.tanh, torch.ones(3, 0)).shape == (3, 0) and calls


def test_threads_do_not_change_the_bits(calls):
    X, before = torch.randn(3, 20011), torch.get_num_threads()
    expected = jet(torch.square, X)
    try:
        torch.set_num_threads(3)
        assert torch.equal(jet(torch.square, X), expected)
    finally:
        torch.set_num_threads(before)
    assert calls[-1][-1] == 3


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("trains", [False, True])
def test_laplacians(name, trains, dtype, monkeypatch, device):
    if device.type != "cpu":
        pytest.skip("the kernels are for the CPU")
    calls, kernel = [], compiled.module.pool
    monkeypatch.setattr(compiled.module, "pool", lambda *args: calls.append(1) or kernel(*args))
    monkeypatch.setattr(arithmetic, "_LARGE", 100)
    x, W = torch.rand(2, 3, 4), (torch.randn(37, 41) / 20).requires_grad_(trains)

    def results(laplace, dtype):
        def f(x):
            first, second = W.to(dtype).split([4, 37], 1)
            hidden = FUNCTIONS[name](linear(x, first, second[0]))
            return FUNCTIONS[name](linear(hidden, second) + x.mean()).sum()

        at = partial(laplace, f)
        found = [at(x[0, 0].to(dtype)), vmap(vmap(at), 1)(x.to(dtype))]
        return found + [torch.autograd.grad(y.square().sum(), W)[0] for y in found if trains]

    expected = results(lambda f, x: jacrev(jacrev(f))(x).trace(), torch.float64)
    for ours, theirs in zip(results(laplacian, dtype), expected, strict=True):
        assert (ours - theirs).norm() <= 100 * torch.finfo(dtype).eps * theirs.norm()
    assert calls


@pytest.mark.parametrize("N", [1, 5])
def test_laplacians_of_determinants(N, dtype, monkeypatch, device):
    if device.type != "cpu":
        pytest.skip("the kernels are for the CPU")
    calls, kernel = [], compiled.module.traces
    monkeypatch.setattr(compiled.module, "traces", lambda *args: calls.append(1) or kernel(*args))
    x, W = torch.rand(2, 3, 4), torch.randn(2, N, N, 4)

    def results(laplace, dtype):
        def f(x):  # two determinants at each point, whose slopes matter too
            A = (W.to(dtype) @ x).sin().mT + 4 * torch.eye(N, dtype=dtype)
            return torch.linalg.slogdet(A)[1].prod()

        at = partial(laplace, f)
        return at(x[0, 0].to(dtype)), vmap(vmap(at), 1)(x.to(dtype))

    expected = results(lambda f, x: jacrev(jacrev(f))(x).trace(), torch.float64)
    for ours, theirs in zip(results(laplacian, dtype), expected, strict=True):
        assert (ours - theirs).norm() <= 100 * torch.finfo(dtype).eps * theirs.norm()
    assert len(calls) == 2
