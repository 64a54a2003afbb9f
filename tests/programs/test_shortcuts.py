"""Terms, known zeros and shared directions, against the rules on stacks and against torch."""

from itertools import pairwise

import pytest
import torch
import torch.nn.functional as F
from jet_samples import SAMPLES, compile_sample
from torch import nn
from torch.func import debug_unwrap
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_utp as utp
from torch_utp import derivative, derivative_tensor, hessian, jet, laplacian, register_rule, taylor
from torch_utp._engine import levels, table
from torch_utp._programs import lines, shortcuts


def inexact(outputs):
    return [y for y in tree_leaves(outputs) if y.is_floating_point() or y.is_complex()]


@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:torch.searchsorted")
@pytest.mark.parametrize("sample", SAMPLES[::3])
def test_collapsed_laplacian_is_the_sum_over_stacks(sample, monkeypatch):
    f, curves = compile_sample(sample)

    def g(s):
        return inexact(
            f(*(X[0] + s[0] * X[1] + s[1] * X[2] + s.square().sum() * X[3] for X in curves))
        )

    got = laplacian(g, torch.zeros(2))
    monkeypatch.setattr(levels, "MOST_TERMS", 0)
    first, second = (jet(g, taylor(torch.zeros(2), v, order=2)) for v in torch.eye(2))
    for y, a, b in zip(got, first, second, strict=True):
        assert_close(y, 2 * (a[2] + b[2]), rtol=1e-9, atol=1e-10)


def test_a_rule_that_drops_a_coefficient_in_a_laplacian():
    x = torch.tensor([0.5, 2.0])
    got = laplacian(lambda x: torch.igamma(torch.tensor(2.0), x).sum(), x)
    assert_close(got, ((1 - x) * (-x).exp()).sum())


ENTRYWISE = {
    **{
        name: getattr(torch, name)
        for name in ["exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "reciprocal"]
    },
    **{
        name: getattr(torch, name)
        for name in ["sin", "cos", "tanh", "sigmoid", "erf", "erfc", "square"]
    },
    "softplus": lambda x: F.softplus(x, 2, 2),
    "power": lambda x: x**1.5 - x**5 + x**-2,
    "quotient": lambda x: (1 - x) / (2 + x * x.flip(0)) + 3 / x,
    "product": lambda x: F.linear(x.outer(x), x.outer(x), x) @ x,
}


@pytest.mark.parametrize("name", ENTRYWISE)
def test_the_longest_terms_and_their_gradients(name, dtype, monkeypatch):
    f, X = ENTRYWISE[name], (torch.rand(levels.MOST_TERMS, 19) + 0.5).requires_grad_()
    got = [jet(f, X.to(dtype)), derivative(f, *X[:2].to(dtype), len(X) - 1)]
    monkeypatch.setattr(levels, "MOST_TERMS", 0)
    expected = [jet(f, X), jet(f, taylor(X[0], X[1], order=len(X) - 1))[-1] * 5040]
    for a, b in zip(got, expected, strict=True):
        weights = torch.randn(b.shape)
        slopes = [torch.autograd.grad((y * weights).sum(), X)[0] for y in (a, b)]
        for ours, theirs in ((a, b), slopes):
            assert (ours - theirs).norm() <= 300 * torch.finfo(dtype).eps * theirs.norm()


class Sizes(TorchDispatchMode):
    """The number of entries in each plain result, by operator."""

    def __init__(self):
        super().__init__()
        self.seen = {}

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if type(result) is torch.Tensor and not result.is_meta:
            self.seen.setdefault(op.overloadpacket.__name__, []).append(result.numel())
        return result

    def total(self, *names):
        return sum(sum(self.seen.get(name, ())) for name in names)


def network(*sizes):
    layers = [x for a, b in pairwise(sizes) for x in (nn.Linear(a, b), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


def test_known_zeros_are_not_multiplied():
    with Sizes() as sizes:
        derivative(nn.Linear(5, 7), torch.randn(1, 5), torch.randn(1, 5), 6)
    assert sizes.total("mm", "addmm") == 2 * 7


def test_a_laplacian_carries_two_more_vectors_than_directions():
    with Sizes() as sizes:
        laplacian(network(10, 7, 7, 1), torch.randn(10))
    assert sizes.seen["tanh"] == [7, 7]
    assert sizes.total("mm", "addmm") == 7 * 11 + (7 + 1) * 12


def test_memory_follows_the_chunk():
    with Sizes() as sizes:
        laplacian(network(64, 64, 1), torch.randn(64), chunk_size=4)
    assert max(sizes.seen["mm"] + sizes.seen["mul"] + sizes.seen["zeros"]) == 4 * 64


@pytest.mark.parametrize(
    "f", [torch.linalg.inv, lambda A: torch.linalg.slogdet(A)[1], torch.logdet]
)
def test_directions_share_a_factorization(f, dtype, monkeypatch):
    A = (torch.randn(3, 3) + 4 * torch.eye(3)).requires_grad_()

    def g(A):
        return f(A @ A.mT + A.sin())

    shapes = []
    monkeypatch.setattr(
        shortcuts, "inv", lambda A: shapes.append(debug_unwrap(A).shape) or utp.inv(A)
    )
    got = laplacian(g, A.to(dtype))
    assert shapes == [(1, 3, 3)]
    H = torch.func.jacrev(torch.func.jacrev(g))(A)
    expected = H.flatten(-4, -3).flatten(-2).diagonal(0, -2, -1).sum(-1)
    assert_close(got, expected.to(dtype))
    assert_close(hessian(g, A), H)
    assert_close(*(torch.autograd.grad(y.sum(), A)[0].to(dtype) for y in (got, expected)))
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        laplacian(f, torch.ones(2, 2))


def rank_one(x):
    u = torch.stack([1 + x[0] * x[1], x[0].exp(), 2 + x[1]])
    return u.outer(u)


@pytest.mark.parametrize(
    ("f", "same"),
    [
        (lambda x: torch.hypot(x[0] ** 2 - x[1] ** 2, 2 * x[0] * x[1]), lambda x: x @ x),
        (lambda x: torch.stack([x[0] ** 2, x[1] ** 2]).norm(torch.inf), lambda x: x @ x),
        (lambda x: (x.sinh() + x * x).norm() ** 2, lambda x: (x.sinh() + x * x).square().sum()),
        (
            lambda x: torch.linalg.pinv(rank_one(x)),
            lambda x: rank_one(x) / rank_one(x).trace() ** 2,
        ),
        (
            lambda x: utp.linalg.sqrtm(rank_one(x)),
            lambda x: rank_one(x) / rank_one(x).trace().sqrt(),
        ),
    ],
)
def test_steps_that_need_each_direction(f, same):
    x = torch.zeros(2)
    H = torch.func.jacfwd(torch.func.jacfwd(same))(x)
    assert_close(laplacian(f, x), H.diagonal(0, -2, -1).sum(-1))


WEIGHTS = {
    "identity": lambda G: torch.eye(4),
    "definite": lambda G: G @ G.T + torch.eye(4),
    "singular": lambda G: G[:, :2] @ G[:, :2].T,
    "wave": lambda G: torch.tensor([-1e-4, 0, 1, 1e4]).diag(),
    "general": lambda G: G,
}


@pytest.mark.parametrize("name", WEIGHTS)
@pytest.mark.parametrize("chunk_size", [None, 3])
def test_weighted_laplacian(name, chunk_size, dtype):
    net, x = network(4, 6, 2), torch.randn(4, requires_grad=True)
    W = WEIGHTS[name](torch.randn(4, 4)).requires_grad_()
    expected = (torch.func.hessian(net)(x) * W).sum((-2, -1))
    slopes = torch.autograd.grad(expected.sum(), (x, W, net[0].weight))
    got = laplacian(net.to(dtype), x.to(dtype), weight=W.to(dtype), chunk_size=chunk_size)
    ours = got, *torch.autograd.grad(got.sum(), (x, W, net[0].weight))
    for a, b, slack in zip(
        ours, (expected, *slopes), (1, 1, 1e4 if name == "wave" else 1, 1), strict=True
    ):
        assert (a - b).norm() <= 100 * slack * torch.finfo(dtype).eps * b.norm()


def test_a_weight_for_each_point_and_at_a_tie():
    def f(x):
        return torch.linalg.eigvalsh(x + x.mT).exp().sum()

    def same(x):
        return torch.linalg.matrix_exp(x + x.mT).trace()

    points, W = torch.stack([torch.eye(2), torch.randn(2, 2)]), torch.randn(2, 2, 2, 2, 2)
    got = torch.func.vmap(lambda x, W: laplacian(f, x, weight=W))(points, W)
    expected = [(torch.func.hessian(same)(x) * w).sum() for x, w in zip(points, W, strict=True)]
    assert_close(got, torch.stack(expected))


def test_a_weight_that_varies_in_an_enclosing_call():
    def inner(x):
        return laplacian(lambda y: y.prod().sin(), x, weight=x.outer(x.cos()))

    def same(x):
        return (torch.func.hessian(lambda y: y.prod().sin())(x) * x.outer(x.cos())).sum()

    x, v = torch.randn(2, 2)
    assert_close(derivative(inner, x, v), torch.func.jvp(same, (x,), (v,))[1])


def test_bad_weights():
    with pytest.raises(ValueError, match=r"shape \(3, 3\)"):
        laplacian(torch.sin, torch.ones(3), weight=torch.ones(3))
    with pytest.raises(TypeError, match="dtype"):
        laplacian(torch.sin, torch.ones(3), weight=torch.eye(3).float())


def test_a_new_rule_ends_the_shortcut(monkeypatch):
    monkeypatch.setitem(table.RULES, torch.ops.aten.tanh, None)
    register_rule(torch.ops.aten.tanh)(lambda x: 3 * x)
    assert derivative(torch.tanh, torch.tensor(1.0)) == 3


def test_a_read_under_no_grad_does_not_cut_the_graph():
    def f(x):
        y = x * x
        with torch.no_grad():
            y.coefficients, y.asin().exp()
        return y.atan()

    x = torch.tensor(0.5, requires_grad=True)
    assert_close(*torch.autograd.grad(derivative(f, x), x), derivative(f, x, order=2))


@pytest.mark.parametrize("order", [2, 9])
@pytest.mark.parametrize(
    "op", ["pow", "add", "sub", "mul", "div", "atan2", "maximum", "xlogy", "hypot", "fmod"]
)
def test_a_cpu_scalar_beside_a_device(op, order):
    op, X = getattr(torch, op), torch.ones(order + 1, 3, device="meta")
    S = torch.full((order + 1,), 2.5, device="cpu")
    for f in (op, lambda a, b: op(b, a)):
        results = jet(f, X, S), jet(lambda x, f=f: f(x, S[0]), X), jet(lambda s, f=f: f(X[0], s), S)
        assert all(Y.is_meta and Y.shape == X.shape for Y in results)


def test_derivative_tensor_puts_no_float64_on_the_device():
    class NoDoubles(TorchDispatchMode):
        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            result = op(*args, **(kwargs or {}))
            assert not (getattr(result, "is_meta", False) and result.dtype == torch.float64)
            return result

    x = torch.ones(2, dtype=torch.float32, device="meta")
    with NoDoubles():
        assert derivative_tensor(lambda x: x.sin().sum(), x, 3).shape == (2, 2, 2)


def spectral(A, UPLO):
    w, V = torch.linalg.eigh(A, UPLO)
    return (V * w.sin()) @ V.mT, V, torch.linalg.eigvalsh(A, UPLO=UPLO).exp()


@pytest.mark.parametrize("UPLO", "LU")
def test_directions_share_an_eigenbasis(UPLO, dtype, monkeypatch):
    x = (torch.randn(3, 3) / 2 + torch.arange(3).diag()).requires_grad_()

    def run(dtype):
        def f(x):
            return spectral(x + x.sin() @ x / 4, UPLO)

        results = (
            *laplacian(f, x.to(dtype)),
            *derivative_tensor(f, x.to(dtype), 1),
            hessian(lambda x: sum(y.sum() ** 2 for y in f(x)[::2]), x.to(dtype)),
        )
        slopes = [torch.autograd.grad(y.square().sum(), x, retain_graph=True)[0] for y in results]
        return [y.abs() for y in results] + slopes

    shapes, eigh = [], shortcuts.eigh
    monkeypatch.setattr(
        shortcuts, "eigh", lambda A, *rest: shapes.append(debug_unwrap(A).shape) or eigh(A, *rest)
    )
    got = run(dtype)
    assert shapes == [(1, 3, 3)] * 6
    monkeypatch.setattr(levels, "MOST_TERMS", 0)
    monkeypatch.setattr(lines, "MOST_TERMS", 0)
    for a, b in zip(got, run(torch.float64), strict=True):
        assert (a - b).norm() <= 300 * torch.finfo(dtype).eps * b.norm()


def test_many_tiny_products_run_on_our_kernel(dtype, monkeypatch):
    def f(F):
        return (F.mT @ F @ F[None, :, :2]).sin().sum()

    calls, F = [], torch.randn(40, 3, 3, dtype=dtype) / 2
    monkeypatch.setattr(shortcuts, "_MANY", 300)
    monkeypatch.setattr(shortcuts, "product", lambda *AB: calls.append(1) or utp.matmul(*AB))
    got = torch.func.vmap(lambda F: hessian(f, F))(F)
    expected = torch.func.vmap(torch.func.hessian(f))(F.double())
    assert (got - expected).norm() <= 20 * torch.finfo(dtype).eps * expected.norm()
    assert calls or not F.is_cpu
