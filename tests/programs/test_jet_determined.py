"""Ties, the range of the dtype, norms at zero, and limits."""

import math

import pytest
import torch
from torch.testing import assert_close

import torch_utp as utp
from torch_utp import TieWarning, derivative, jet, taylor
from torch_utp._programs import carrying


@pytest.fixture(params=[torch.float32, torch.float64], autouse=True)
def dtype(request, _float64):
    torch.set_default_dtype(request.param)
    torch.manual_seed(0)


def close(actual, expected):
    tol = 2e-4 if torch.get_default_dtype() == torch.float32 else 1e-10
    assert_close(actual, torch.as_tensor(expected).to(actual), rtol=tol, atol=tol)


def pair(t, power=1, unit=1):
    """Its upper eigenvector has |v₀|² = (1 + t / √(1 + t²)) / 2."""
    X, Z = torch.tensor([[0, unit], [unit.conjugate(), 0.0]]), torch.tensor([[1.0, 0], [0, -1]])
    return torch.eye(2) + t**power * (X + t * Z)


UPPER = {
    "eigh": lambda A: torch.linalg.eigh(A).eigenvectors[..., 0, 1],
    "own eigh": lambda A: utp.linalg.eigh(A).eigenvectors[..., 0, 1],
    "svd": lambda A: torch.linalg.svd(A).U[..., 0, 0],
    "own svd": lambda A: utp.linalg.svd(A).Vh[..., 0, 0],
    "generalized": lambda A: (
        2 * utp.linalg.eigh_generalized(A, 4 * torch.eye(2).to(A.dtype))[1][..., 0, 1]
    ),
}


@pytest.mark.parametrize(("name", "unit"), list(zip(UPPER, [1, 1j, 1, 1j, 1j], strict=True)))
def test_top_coefficient_at_a_tie(name, unit):
    for power, order, expected in ((1, 1, 0.5), (1, 3, -1.5), (3, 1, 0.5)):
        f = lambda t, power=power: UPPER[name](pair(t, power, unit)).abs() ** 2  # noqa: E731
        close(derivative(f, torch.tensor(0.0), order=order), expected)


@pytest.mark.parametrize("name", ["eigh", "svd", "generalized"])
def test_batches_chains_and_nesting(name):
    zero = torch.tensor(0.0)

    def weight(t):
        return UPPER[name](pair(t)) ** 2

    close(derivative(weight, zero, torch.tensor([1.0, -2.0])), [0.5, 1.0])
    points = torch.tensor([0.0, 1.0])
    close(torch.func.vmap(lambda x: derivative(weight, x))(points), [0.5, 0.5 / 2**1.5])
    close(derivative(lambda t: weight((points + t)[:, None, None]), zero), [0.5, 0.5 / 2**1.5])
    close(derivative(lambda t: weight(weight(t) - 0.5), zero), 0.25)
    close(derivative(lambda t: sum(weight(t) for _ in range(10)), zero), 5.0)
    close(derivative(lambda t: derivative(lambda s: s * s * weight(t), zero + 1), zero), 1.0)
    close(jet(weight, taylor(zero, zero + 1)), [0.5, 0.5])


@pytest.mark.parametrize(("wide", "full"), [(False, False), (True, True)])
def test_vanishing_singular_value(wide, full, monkeypatch):
    def f(t, power):
        A = torch.zeros(3, 2)
        A[0, 0], A[1, 1], A[2, 1] = 1, t**power, t**power * (1 + t)
        U, _, Vh = torch.linalg.svd(A.T if wide else A, full)
        return (Vh.T if wide else U)[2, 1] ** 2

    for power in (1, 3):
        close(derivative(lambda t, power=power: f(t, power), torch.tensor(0.0)), 0.5)
    monkeypatch.setattr(carrying, "MOST_EXTRA", 2)  # giving up is the same at any count
    with pytest.warns(TieWarning, match="tie_safe"):
        derivative(lambda t: f(t, 20), torch.tensor(0.0))


@pytest.mark.parametrize("name", ["eigh", "svd", "generalized"])
def test_tie_that_never_splits(name, monkeypatch):
    if name != "eigh":
        monkeypatch.setattr(carrying, "MOST_EXTRA", 2)
    x, v = torch.tensor([1.0, 2, 2, 0]), torch.tensor([0.5, -1, 0.25, 1])

    def factor(x):
        A = x.outer(x)
        if name == "svd":
            U, s, _ = torch.linalg.svd(A)
            return s.flip(0), U.flip(1)
        return (
            torch.linalg.eigh(A) if name == "eigh" else utp.linalg.eigh_generalized(A, torch.eye(4))
        )

    def by_hand(x):
        w, V = factor(x)
        return V / (1 + w) @ V.T

    inverse = derivative(lambda x: torch.eye(4) - x.outer(x) / (1 + x @ x), x, v, 2)
    close(derivative(by_hand, x, v, 2), inverse)
    top = derivative(lambda x: x * x / (x @ x), x, v, 2)
    close(derivative(lambda x: factor(x)[1][:, -1] ** 2, x, v, 2), top)
    close(derivative(lambda x: factor(x)[0], x, v, 2), [0, 0, 0, 2 * v @ v])
    with pytest.warns(TieWarning, match="splits the tie"):
        derivative(lambda x: factor(x)[1][0, 0] ** 2, x, v)


def test_reruns_leave_the_state_of_one_run():
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.norm, self.runs = torch.nn.BatchNorm1d(1), 0
            self.register_buffer("gain", torch.tensor(1.0))

        def forward(self, t):
            self.gain, self.runs = self.gain * 2, self.runs + 1
            self.norm(torch.rand(4, 1) + t)
            return self.gain * UPPER["eigh"](pair(t)) ** 2

    ours, plain = Net(), Net()
    torch.manual_seed(1)
    close(derivative(lambda t: ours(t), torch.tensor(0.0), order=3), -3.0)
    state = torch.get_rng_state()
    torch.manual_seed(1)
    plain(torch.tensor(0.0))
    assert torch.equal(state, torch.get_rng_state())
    assert_close(ours.state_dict(), plain.state_dict())
    derivative(ours, torch.tensor(1.0), order=3)
    assert ours.runs == 3  # two at the tie, and one away from it


def test_coefficients_out_of_range():
    one, single = torch.tensor(1.0), torch.get_default_dtype() == torch.float32
    for order in (37, 41, 101, 201):
        close(derivative(torch.sin, one, order=order), math.cos(1))
    close(utp.derivative_tensor(torch.sin, one, 41), math.cos(1))
    close(derivative(lambda x: 1e30 * x.sin(), one, order=37) / 1e30, math.cos(1))
    close(derivative(lambda x: x**3, one, order=41), 0.0)
    order = 30 if single else 160
    both = derivative(lambda x: torch.stack([1 / x, x.exp()]), one, order=order)
    close(both / torch.tensor([float(math.factorial(order)), math.e]), [1.0, 1])
    x, small = (1e-10, 1e-30) if single else (1e-80, 1e-240)
    close(derivative(lambda x: small * x.log(), one * x, order=5) * x**2, 24.0)
    low = -85.0 if single else -706.0
    close(derivative(torch.exp, one * low, order=10) / math.exp(low), 1.0)
    point = one.clone().requires_grad_()
    close(torch.autograd.grad(derivative(torch.sin, point, order=41), point)[0], -math.sin(1))


NORMS = [
    *(lambda x, p=p: torch.linalg.vector_norm(x, p) for p in (1, 1.5, 2, 3, math.inf, -math.inf)),
    *(lambda x, p=p: torch.linalg.norm(x, p) for p in ("fro", "nuc", 1, -1, 2, -2, math.inf)),
    lambda x: torch.hypot(x[0], x[1]),
    lambda x: torch.complex(x[0], x[1]).abs(),
    lambda x: torch.dist(x[0], x[1]),
    lambda x: torch.cdist(x, 2 * x.flip(1)),
    lambda x: x.std(),
]


@pytest.mark.parametrize("norm", NORMS)
def test_norm_at_zero(norm):
    z = taylor(torch.tensor([[1.0, -3], [-2, 0.5]]), torch.randn(2, 2), torch.randn(2, 2))
    expected = jet(norm, z)
    close(expected[0], norm(z[0]))
    for m in (1, 2):
        result = jet(norm, torch.cat([torch.zeros(m, 2, 2), z]))
        close(result[m:], expected)
        assert not result[:m].any()


def test_squared_norm_at_zero():
    zero, v = torch.zeros(3), torch.tensor([1.0, 0, 0])
    for p in (1.5, 2, 3):
        for order, expected in ((1, 0.0), (2, 2.0)):
            close(derivative(lambda x, p=p: x.norm(p) ** 2, zero, v, order), expected)
    close(utp.hessian(lambda x: x.norm() ** 2, zero), 2 * torch.eye(3))
    close(utp.derivative_tensor(lambda x: x.norm() ** 2, zero, 2), 2 * torch.eye(3))
    close(derivative(lambda x: (x + 0.1).std() ** 2, zero, v, 2), 2 / 3)
    _, pull = utp.pullback(torch.linalg.vector_norm, taylor(zero, -2 * v))
    close(pull(torch.tensor([1.0, 0]))[0], taylor(-v, zero))


def test_limits():
    one, many = torch.tensor(1.0), torch.eye(3).expand(100000, 3, 3)
    for call in (
        lambda: utp.derivative_tensor(torch.sum, torch.ones(100), 8),
        lambda: utp.derivative_tensor(torch.sum, torch.ones(2), 10**4),
        lambda: utp.derivative_tensor(torch.sin, one, 10**6),
        lambda: derivative(torch.sin, one, order=10**6),
        lambda: taylor(one, order=10**6),
        lambda: utp.qlift(many[:1], 10**6),
        lambda: jet(torch.sin, many),
        lambda: utp.pullback(torch.sin, many),
        *(lambda f=f: f(many) for f in (utp.eigh, utp.qr, utp.svd, utp.expm, utp.inv)),
    ):
        with pytest.raises(ValueError, match="limit"):
            call()
    assert utp.linalg.eigvalsh(many).eq(1).all()
