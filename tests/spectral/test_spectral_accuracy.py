"""Series and gradients against mpmath, on spectra that cluster, decay and vanish."""

import pytest
import torch
from spectral_references import (
    SCALARS,
    distance,
    expansion,
    fermi,
    line,
    mp_funm,
    mp_low_rank,
    mp_rotation,
    mp_svd_funm,
)

import torch_utp

GAPS = [0, 1e-10, 1e-5, 2e-3, 0.05, 1]


def check(function, reference, series, single=None):
    """The batch through order 4, and its first derivative in reverse mode. Also in float32."""
    A = torch.stack(series, 1)
    expected = torch.stack([expansion(reference, X) for X in series], 1)
    for dtype, tolerance in [(A.dtype, 1e-8), (torch.float32, single)][: 2 if single else 1]:
        X = A[:1].to(dtype).requires_grad_()
        F, value = function(A.to(dtype)), function(X)
        G = torch.randn_like(value)
        (gradient,) = torch.autograd.grad(value, X, G)
        assert max(map(distance, F.unbind(1), expected.unbind(1))) < tolerance
        slopes = (gradient[0].conj() * A[1]).real.sum((-2, -1))
        terms = (G[0].conj() * expected[1]).real
        assert ((slopes - terms.sum((-2, -1))).abs() < tolerance * terms.abs().sum((-2, -1))).all()


def check_function(name, series, general=False, single=None):
    f, g = SCALARS[name]
    function, reference = (
        (torch_utp.svd_funm, mp_svd_funm) if general else (torch_utp.funm, mp_funm)
    )
    check(lambda A: function(A, f), reference(g), series, single)


@pytest.mark.parametrize(
    ("name", "centre", "other"),
    [
        ("rsqrt", 0.1, 3),
        ("fermi", 0.01, -0.5),
        ("phase", 1, 3),
        ("relu", 0.1, -0.1),
        ("cancelling", 1, 3),
        ("hidden kink", 0.05, -0.05),
        ("clipped root", 1, -1),
    ],
)
def test_funm_at_every_gap(name, centre, other):
    check_function(name, [line([centre, centre + gap, other], 5) for gap in GAPS], single=2e-4)


@pytest.mark.parametrize(
    ("name", "centre", "other", "shape"),
    [
        ("log", 1, 3, (3, 3)),
        ("shrink", 1, 0, (4, 3)),
        ("tanh", 0, 1, (4, 3)),
        ("tikhonov", 0, 0.1, (3, 4)),
        ("twisted", 0, 1, (3, 3)),
    ],
)
def test_svd_funm_at_every_gap(name, centre, other, shape):
    series = [line([centre, centre + gap, other], 5, shape=shape) for gap in GAPS]
    check_function(name, series, general=True, single=2e-4)


def test_pairs_about_an_inflection():
    check_function("fermi", [line([-gap, gap, 0.5], 2) for gap in (1e-7, 1e-6, 3e-6, 1e-5, 3e-5)])


@pytest.mark.parametrize("name", ["relu", "sign"])
def test_a_kink_between_close_values(name):
    check_function(name, [line([-gap, -gap, gap, 1], 5) for gap in (1e-6, 1e-2)])


@pytest.mark.parametrize(("name", "general"), [("log", False), ("rsqrt", False), ("log", True)])
def test_decaying_spectra(name, general):
    shape = (5, 4) if general else None
    series = [
        line([1e-6, 1e-4, 1e-2, 1], 5, shape=shape),
        line([1e-6, 1e-6, 1.3e-6, 1], 5, shape=shape),
        line([1e-9, 1.01e-9, 1e-5, 1], 5, shape=shape, rotated=False),
    ]
    check_function(name, series, general)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
@pytest.mark.parametrize("name", ["funm", "svd_funm"])
def test_any_scale(name, scale):
    A = line([1, 1, 1.2, 3], 4)
    F = getattr(torch_utp, name)(scale * A, torch.sqrt) / scale**0.5
    assert distance(F, torch_utp.sqrtm(A)) < 1e-11


def test_a_small_jump_is_told_from_rounding():
    A = line([-1, 1, 1.5], 2).requires_grad_()

    def slopes(f, scale):
        X = scale * A
        F = torch_utp.funm(X[:1], f)
        return (
            torch.stack([torch_utp.funm(X, f)[1], torch.autograd.grad(F, X, X[1:])[0][0]]) / scale
        )

    shrunk = (
        slopes(lambda w, c=c: torch.nn.functional.softshrink(w, c / 2), c) for c in (1e-14, 1)
    )
    assert distance(*shrunk) < 1e-12
    for scale in (1e-16, 1e-12, 1e-8):
        assert (slopes(lambda w: w.exp() - w - 1, scale).abs() < 4 * scale + 1e-15).all()
        assert distance(slopes(lambda w: w + 1000 - 1000, scale), A[[1, 1]]) < 1e-12


def test_complex_matrices():
    check_function("exp", [line([1, 1 + gap, 3], 5, torch.complex128) for gap in (0, 1e-3)])
    series = [line([1, 1 + gap, 3], 5, torch.complex128, (3, 4)) for gap in (0, 1e-3)]
    check_function("phase", series, general=True)


def test_dense_spectra():
    A = line(torch.logspace(-4, 0, 64).tolist(), 5)
    assert distance(torch_utp.funm(A, torch.log), torch_utp.logm(A)) < 1e-8
    A = line(torch.linspace(-0.1, 0.2, 64).tolist(), 5)
    B = torch_utp.expm(A / 0.025) + torch_utp.taylor(torch.eye(64).double(), order=4)
    assert distance(torch_utp.funm(A, fermi), torch_utp.inv(B)) < 1e-8


def test_a_high_order():
    A = line([1, 1, 1.01, 1.5, 4], 13)
    assert distance(torch_utp.funm(A, torch.log), torch_utp.logm(A)) < 1e-8


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [((5, 4), torch.float64), ((4, 5), torch.complex128)],
)
def test_low_rank(shape, dtype):
    spectra = [[2, 2, 1, 1], [2, 2 - 1e-7, 0, 0], [2, 1, 0.9, 1e-9]]
    series = [line(values, 5, dtype, shape) for values in spectra]
    single = None if dtype.is_complex else 1e-4
    check(lambda A: torch_utp.low_rank(A, 2), mp_low_rank(2), series, single)


def test_low_rank_does_not_square_the_condition_number():
    series = [line([1, 1e-6, 5e-7, 0], 5, shape=(5, 4))]
    check(lambda A: torch_utp.low_rank(A, 2), mp_low_rank(2), series)


@pytest.mark.parametrize("N", [2, 3])
def test_nearest_rotation(N):
    series = []
    for last in ([1, 1], [1, 1 - 1e-8], [1, 1e-9], [1, 0], [1, -1e-9], [1, -0.5]):
        A = line([1] * (N - 2) + last, 5, shape=(N, N))
        series.append(A * torch.tensor([(torch.det(A[0]) * last[1]).sgn() or 1] + [1] * (N - 1)))
    check(torch_utp.nearest_rotation, mp_rotation, series, single=1e-4)


def test_a_series_that_stays_on_a_kink_is_smooth():
    X = line([2, 1], 4, shape=(4, 2))
    A = torch_utp.matmul(X, X.mT)
    assert distance(torch_utp.funm(A, torch.relu), A) < 1e-12
    expected = torch_utp.matmul(
        torch_utp.matmul(X, torch_utp.sqrtm(torch_utp.matmul(X.mT, X))), X.mT
    )
    assert distance(torch_utp.svd_funm(A, lambda s: s**1.5), expected) < 1e-12
