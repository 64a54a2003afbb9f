"""Special functions at high order and extreme points, against mpmath."""

import mpmath as mp
import pytest
import torch
from torch import special

from torch_utp import derivative, jet, taylor

ORDER = 7
EVERYWHERE = [-30, -2.5, 0, 1e-4, 0.7, 24]


def differenced(f):
    return lambda x: mp.diffs(f, x, ORDER)


def by_order(f):
    return lambda x: (f(x, k) for k in range(ORDER + 1))


# Each with its derivatives, and the points.
FUNCTIONS = {
    "sinc": (torch.sinc, differenced(mp.sincpi), [-9.2, 0, 1e-6, 0.7, 2]),
    "i0": (special.i0, differenced(lambda x: mp.besseli(0, x)), EVERYWHERE),
    "i1e": (special.i1e, differenced(lambda x: mp.besseli(1, x) / mp.exp(abs(x))), [-3, 1e-4]),
    "j1": (special.bessel_j1, by_order(lambda x, k: mp.besselj(1, x, k)), EVERYWHERE),
    "erfcx": (special.erfcx, differenced(lambda x: mp.exp(x * x) * mp.erfc(x)), [-3, 0, 1, 2, 200]),
    "log_ndtr": (special.log_ndtr, differenced(lambda x: mp.log(mp.ncdf(x))), [-100, -3, 0, 2, 7]),
    "psi1": (lambda x: x.polygamma(1), by_order(lambda x, k: mp.psi(k + 1, x)), [-1.3, 0.1, 30]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_coefficients(name, dtype):
    ours, theirs, points = FUNCTIONS[name]
    x = torch.tensor(points, dtype=torch.float32).to(dtype)
    with mp.workdps(20):
        rows = [[float(mp.re(c)) for c in theirs(mp.mpf(point))] for point in x.tolist()]
    expected = (torch.tensor(rows) / torch.arange(1.0, ORDER + 2).lgamma().exp()).T
    got = jet(ours, taylor(x, torch.ones_like(x), order=ORDER))
    assert got.dtype == dtype
    # A coefficient that happens to vanish is measured by its neighbours.
    padded = torch.nn.functional.pad(expected.abs(), (0, 0, 0, 1))
    sizes = torch.maximum(padded[:-1], torch.maximum(padded[1:], padded.roll(1, 0)[:-1] / 100))
    errors = ((got - expected).abs() / sizes)[1:]
    assert errors.max() < (1e-4 if dtype == torch.float32 else 1e-10)
    torch.testing.assert_close(got[0], ours(x))


def test_an_orthogonal_parametrization_stays_orthogonal():
    layer = torch.nn.utils.parametrizations.orthogonal(torch.nn.Linear(2, 4, bias=False))
    name, start = next(layer.named_parameters())
    v = torch.randn(4, 2).tril(-1)

    def weight(p):
        return torch.func.functional_call(layer, {name: p}, torch.eye(2))

    assert derivative(weight, start, v, 3).abs().max() > 0.1
    assert derivative(lambda p: weight(p) @ weight(p).T, start, v, 3).abs().max() < 1e-11
