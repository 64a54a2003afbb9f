"""Every coefficient through order 4 against mpmath, each relative to its own size."""

import math

import mpmath as mp
import pytest
import torch
from function_references import (
    FUNCTIONS,
    coefficients,
    error,
    mp_polar_p,
    mp_polar_u,
    power,
    projector,
    sample,
    with_spectrum,
)
from torch.testing import assert_close

from torch_utp import expm, linalg, matmul, polar, taylor

EPS = 2.0**-52
GAPS = [0, 1e-13, 1e-10, 1e-8, 1e-4, 1]
every_function = pytest.mark.parametrize("name", FUNCTIONS)


def errors(function, reference, A):
    """The worst error over D = 1, 2 and all of A, which take different paths."""
    expected = coefficients(reference, A)
    return max(error(function(A[:D]), expected[:D]) for D in (1, 2, len(A)))


@every_function
@pytest.mark.parametrize("gap", GAPS)
def test_every_gap(name, gap):
    assert errors(*FUNCTIONS[name], sample(name, [1, 1 + gap, 3], 5)) < 1e-13


@every_function
def test_exact_ties(name):
    A = sample(name, [1, 1, 1], 5)
    A[0] = torch.tensor([2, 2, 3 if name == "spectral_projector" else 2]).diag()
    assert errors(*FUNCTIONS[name], A) < 1e-13


@every_function
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_other_dtypes(name, dtype):
    A = sample(name, [1, 1, 3], 5, dtype)
    assert FUNCTIONS[name][0](A).dtype == dtype
    assert errors(*FUNCTIONS[name], A) < 100 * torch.finfo(dtype).eps


@every_function
@pytest.mark.parametrize(("condition", "middle"), [(1e6, 1), (1e10, 0), (1e10, 0.5)])
def test_ill_conditioned(name, condition, middle):
    A = sample(name, [1 / condition, condition**-middle, 1], 5)
    if name == "spectral_projector":
        assert errors(*projector(*((0, 1) if middle == 0 else (0, 2))), A) < 1e-13
    else:
        assert errors(*FUNCTIONS[name], A) < 10 * EPS * condition


@pytest.mark.parametrize("p", [1e-9, 0.999, 2.5, 3.5, 4.001, 4.999, 7.3, 20.5, -7.5])
@pytest.mark.parametrize("condition", [10, 1e10])
def test_fractional_powers(p, condition):
    A = with_spectrum([1 / condition, 0.3, 1], 5)
    assert errors(*power(p), A) < (1e-12 if p > 4.5 else 100 * EPS * condition)


def test_a_steep_power_beside_a_mild_one():
    A = torch.stack([with_spectrum([low, 0.3, 1], 8) for low in (1e-6, 0.25)], 1)
    function, reference = power(7.5)
    for item in range(2):
        assert error(function(A)[:, item], coefficients(reference, A[:, item])) < 1e-10


@pytest.mark.parametrize("p", [-3, -1, 1, 2, 5, 4.0])
def test_integer_powers_of_indefinite_matrices(p):
    assert errors(*power(p), with_spectrum([-2, -2, 1], 4)) < 1e-13


@pytest.mark.parametrize(("start", "stop"), [(0, 2), (2, 4), (2, 5), (4, 5)])
def test_projector_ranges(start, stop):
    assert errors(*projector(start, stop), with_spectrum([-1, -1, 0, 1e-12, 2], 4)) < 1e-13


def test_projector_of_a_fast_drifting_spectrum():
    A = with_spectrum([1, 1.5, 3], 13)
    A[2:] = 0
    function, reference = projector(0, 2)
    expected = coefficients(reference, A)
    A[1] += 20 * torch.eye(3)
    assert error(function(A), expected) < 1e-12


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("wide", [False, True])
@pytest.mark.parametrize("values", [[2], [1, 1, 2], [1e-10, 1]])
def test_rectangular_polar(values, wide, dtype):
    A = with_spectrum(values, 4, dtype, general=True, rows=4)
    A = A.mH.resolve_conj() if wide else A
    bound = 100 * EPS * max(values) / min(values)
    assert errors(lambda A: polar(A).U, mp_polar_u, A) < bound
    assert errors(lambda A: polar(A).P, mp_polar_p, A) < bound


def test_real_square_polar_ignores_one_small_singular_value():
    A = with_spectrum([1e-10, 0.5, 1], 5, general=True)
    assert errors(lambda A: polar(A).U, mp_polar_u, A) < 1e-12
    slope = torch.func.jvp(lambda A: linalg.polar(A).U, (A[0],), (A[1],))[1]
    assert_close(slope, coefficients(mp_polar_u, A[:2])[1], atol=1e-13, rtol=0)


@pytest.mark.parametrize("shape", [(3, 3), (8, 8), (9, 4), (40, 40)])
def test_polar_is_backward_stable_over_a_batch(shape, backend):
    A = torch.randn(1, 8000 // shape[0] ** 2, *shape, dtype=torch.float64)
    A[0, ::3] *= torch.logspace(0, -9, shape[1], dtype=A.dtype)
    U, P = polar(A)
    assert_close(matmul(U, P), A, atol=20 * EPS * sum(shape), rtol=0)
    assert_close(U.mT @ U, torch.eye(shape[1]).to(A).expand_as(P), atol=50 * EPS, rtol=0)
    assert torch.equal(P, P.mT) and (torch.linalg.eigvalsh(P) > 0).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("N", [12, 60])
def test_polar_is_as_accurate_as_torch_beside_one_large_value(N, dtype, backend):
    A = torch.rand(8, N, N) + 0.1 * torch.randn(8, N, N, dtype=dtype)
    wide = A.to(torch.promote_types(dtype, torch.float64))
    theirs, exact = (U @ Vh for U, _, Vh in map(torch.linalg.svd, (A, wide)))
    ours, theirs = ((U - exact).norm(dim=(1, 2)).median() for U in (linalg.polar(A).U, theirs))
    assert ours <= 5 * theirs


@pytest.mark.parametrize("norm", [1e-8, 1, 30, 300])
def test_exponential_of_general_matrices(norm):
    A = torch.randn(4, 3, 3, dtype=torch.float64)
    A[0] *= norm / torch.linalg.matrix_norm(A[0], 2)
    speeds = 1e30 ** torch.arange(4, dtype=A.dtype).view(-1, 1, 1)
    assert error(expm(A * speeds) / speeds, coefficients(mp.expm, A)) < 20 * EPS * (1 + norm)


@pytest.mark.parametrize(
    ("rows", "bound"),
    [
        ([[0, 1], [0, 0]], 1e-14),
        ([[1, 1e17], [0, -1]], 1e-14),
        ([[-1, 0], [1, -1e20]], 1e-14),
        ([[-600, 1], [1, -600]], 1e-12),
        ([[0, 1e6], [-1e6, 0]], 1e-9),
        ([[-1e8, 1e8], [1, -1]], 1e-7),
    ],
)
def test_exponential_of_hard_matrices(rows, bound):
    A0 = torch.tensor(rows, dtype=torch.float64)
    # The reference takes what is tiny for zero, so compare at a size near 1.
    factor = 2.0 ** -round(float(mp.log(mp.mnorm(mp.expm(mp.matrix(rows)), 1), 2)))
    factor, A = max(factor, 1), taylor(A0, torch.ones_like(A0).triu())
    assert errors(lambda A: factor * expm(A), lambda A: factor * mp.expm(A), A) < bound


def test_exponential_at_extreme_norms():
    def of(rows):
        return linalg.expm(torch.tensor(rows, dtype=torch.float64)).flatten().tolist()

    assert of([[-2e200, 1e200], [1e200, -2e200]]) == [0, 0, 0, 0]
    assert of([[0, 1e200], [0, 0]]) == pytest.approx([1, 1e200, 0, 1], rel=1e-14)
    assert of([[-1, 0], [0, -1e200]]) == pytest.approx([1 / math.e, 0, 0, 0], rel=1e-14)
    assert of([[0, 1e-200], [1e-200, 0]]) == pytest.approx([1, 1e-200, 1e-200, 1], abs=0)
