"""High orders, special points and the growth of the cost."""

import math

import mpmath
import pytest
import torch
import torch.nn.functional as F
from torch.testing import assert_close

from torch_utp import hessian, jet, taylor


def line(x0, order):
    x0 = torch.as_tensor(x0)
    return taylor(x0, torch.ones_like(x0), order=order)


NAMES = "exp expm1 log log1p sqrt sin cos tan sinh cosh tanh asin acos atan asinh atanh erf erfc"
CASES = [(getattr(torch, name), getattr(mpmath, name), 0.3) for name in NAMES.split()] + [
    (torch.erfinv, mpmath.erfinv, 0.3),
    (torch.acosh, mpmath.acosh, 1.7),
    (torch.sigmoid, mpmath.sigmoid, -30.0),
    (torch.erfc, mpmath.erfc, 9.0),
    (torch.log1p, mpmath.log1p, 1e-20),
    (lambda x: x**-2.5, lambda x: x**-2.5, 0.3),
    (lambda x: x**x, lambda x: x**x, 0.3),
    (lambda x: torch.atan2(x, 1 - 2 * x), lambda x: mpmath.atan2(x, 1 - 2 * x), 0.8),
    (F.gelu, lambda x: x * mpmath.ncdf(x), 0.3),
    (F.softplus, lambda x: mpmath.log1p(mpmath.exp(x)), 0.3),
]


@pytest.mark.parametrize(("f", "exact", "x0"), CASES)
def test_order_12_against_mpmath(f, exact, x0):
    with mpmath.workdps(30):
        expected = torch.tensor([float(c) for c in mpmath.taylor(exact, x0, 12, chop=False)])
    assert_close(jet(f, line(x0, 12)), expected, rtol=1e-11, atol=0)


@pytest.mark.parametrize("x0", [1e-3, 0.7, 25.0, 1e4, -0.3, -41.7])
def test_lgamma_to_order_30(x0):
    with mpmath.workdps(200):
        higher = [float((-1) ** k * mpmath.zeta(k, x0) / k) for k in range(2, 31)]
    assert_close(jet(torch.lgamma, line(x0, 30))[2:], torch.tensor(higher), rtol=1e-12, atol=0)


def test_no_factorials_inside():
    X = line(torch.zeros((), dtype=torch.float32), 40)
    assert_close(jet(lambda x: 1 / (1 - x), X), torch.ones_like(X))
    assert_close(jet(lambda x: (-(-x).log1p()).exp(), X), torch.ones_like(X))


@pytest.mark.parametrize("n", [0, 1, 2, 3, 5, 40])
@pytest.mark.parametrize("kind", [int, float, torch.tensor, lambda n: torch.tensor(float(n))])
def test_integer_powers_at_zero(n, kind):
    expected = (torch.arange(5) == n).double()
    assert_close(jet(lambda x: x ** kind(n), line(0.0, 4)), expected, rtol=0, atol=0)
    assert hessian(lambda x: x ** kind(n), torch.tensor(0.0)) == (2 if n == 2 else 0)


def test_integer_powers_near_zero_and_gradient_of_the_exponent():
    p = torch.tensor(2.0, requires_grad=True)
    assert_close(jet(lambda x: x**p, line(1e-30, 3))[2:], torch.tensor([1.0, 0]), rtol=0, atol=0)
    (gradient,) = torch.autograd.grad(jet(lambda x: x**p, line(3.0, 1))[1], p)
    assert gradient.item() == pytest.approx(3 + 6 * math.log(3))


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x.abs() ** 2, [0, 0, 1]),
        (lambda x: F.huber_loss(x, torch.zeros(())), [0, 0, 1 / 2]),
        (lambda x: F.smooth_l1_loss(x, torch.zeros(())), [0, 0, 1 / 2]),
        (F.logsigmoid, [-math.log(2), 1 / 2, -1 / 8]),
        (lambda x: F.binary_cross_entropy_with_logits(x, x * 0), [math.log(2), 1 / 2, 1 / 8]),
        (lambda x: torch.logaddexp(x, -x), [math.log(2), 0, 1 / 2]),
        (lambda x: torch.stack([x, x, x + 2]).prod(), [0, 0, 2]),
        (lambda x: torch.xlogy(x, x + 2), [0, math.log(2), 1 / 2]),
        (lambda x: torch.stack([x - x, x * 0]).norm(), [0, 0, 0]),
        (lambda x: torch.stack([x, x * 0 - math.inf, -x]).softmax(0)[0], [1 / 2, 1 / 2, 0]),
        (lambda x: torch.hypot(1e200 * (x + 3), torch.tensor(4e200)) / 1e200, [5, 0.6, 0.064]),
        (lambda x: torch.atan2(1e-200 * x, torch.tensor(1e-200)), [0, 1, 0]),
        (lambda x: F.softplus(x + 1000) + F.elu(x + 1000), [2000, 2, 0]),
        (lambda x: 0 ** (x + 1), [0, 0, 0]),
    ],
)
def test_smooth_functions_at_special_points(f, expected):
    assert_close(jet(f, line(0.0, 2)), torch.tensor(expected, dtype=torch.float64))


@pytest.mark.parametrize(
    "f",
    [
        torch.relu,
        F.leaky_relu,
        lambda x: F.hardtanh(x, 0, 1),
        lambda x: x.clamp(min=0),
        lambda x: x.clamp(max=0),
        lambda x: x.clamp(0, 1) + 2 * x.clamp(-1, 0) + 4 * x.clamp(0, 0),
        lambda x: x.clamp_min(0) + 2 * x.clamp_max(0),
        lambda x: x.clamp(min=3 * x),
        lambda x: x.clamp_max(3 * x),
        lambda x: x.clamp(3 * x, 1 + 7 * x),
        lambda x: x.clamp(3 * x, 7 * x),
        lambda x: x.clamp(3 * x, 7 * x - 1),
        lambda x: torch.fmax(x, 3 * x) + 7 * torch.fmin(x, 3 * x),
        lambda x: (x + 0.25).logit(0.25) + 3 * (x + 0.75).logit(0.25),
        lambda x: torch.maximum(x, 3 * x),
        lambda x: torch.stack([x, 3 * x]).amin(),
    ],
)
def test_kinks_take_the_slope_that_torch_takes(f):
    assert_close(jet(f, line(0.0, 1))[1], torch.func.grad(f)(torch.tensor(0.0)))


@pytest.mark.parametrize("reduction", ["none", "mean", "sum"])
def test_binary_cross_entropy(reduction):
    def loss(p):
        return F.binary_cross_entropy(p, target, weight, reduction=reduction)

    target, weight, p = torch.rand(3, 4)
    (slopes,) = torch.autograd.grad(loss(p.requires_grad_()).sum(), p)
    y = jet(loss, torch.stack([p, torch.ones(4)]))
    assert_close((y[0], y[1].sum()), (loss(p), slopes.sum()))
    with pytest.raises(RuntimeError, match="between 0 and 1"):
        jet(loss, torch.stack([p + 1, p]))


@pytest.mark.parametrize("f", [torch.sqrt, lambda x: x**0.5, lambda x: x.log().exp()])
def test_where_no_series_exists_the_value_stays_and_the_rest_is_not_finite(f):
    Y = jet(f, line(0.0, 2))
    assert Y[0] == 0
    assert not Y[1:].isfinite().any()


@pytest.mark.parametrize("f", [torch.relu, torch.abs, torch.amax, F.hardtanh, F.elu, torch.norm])
def test_nan_is_not_swallowed(f):
    assert jet(f, line(math.nan, 1))[0].isnan()


def test_cost_grows_as_the_square_of_the_order():
    def f(x):
        return (x.sin().exp().lgamma().tanh().erf() ** 2.5 / x.asinh()).softmax(0) @ x

    def operands(D):  # autograd saves the operands of every product and quotient
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(lambda x: sizes.append(x.numel()), id):
            jet(f, torch.rand(D, 3, requires_grad=True))
        return sum(sizes)

    assert 3 < operands(32) / operands(16) < 4.5
