import covariance
import pytest
import torch
from mpmath import cos, exp, log, mp, sin
from references import tensor


def exact(t, s):
    """C at t (3, 1) + s (5, 7). In the plane, the null space of (a, b) is spanned by (−b, a)."""
    x, y = 3 * t + 5 * s, t + 7 * s
    J1 = mp.matrix(
        [
            [sin(x) * y, cos(y)],
            [exp(x), x * y],
            [x * log(y), log(1 + exp(cos(x)))],
            [y + x, x * (y + cos(x))],
        ]
    )
    z = mp.matrix([-y * exp(sin(x) + cos(x * y)), x * log(y + 3 * sin(x * y))])
    return z * z.T / mp.norm(J1 * z) ** 2


def relative_error(found, expected):
    return ((found - expected).abs().amax((1, 2)) / expected.abs().amax((1, 2))).max()


def test_three_methods_agree_over_the_papers_range():
    found = covariance.compare(torch.linspace(0.1, 1, 91, dtype=torch.float64))
    assert relative_error(found["QR"], found["KKT"]) < 1e-13
    assert relative_error(found["complex step"], found["KKT"]) < 1e-13


@pytest.mark.parametrize("order", [0, 1, 2, 4])
def test_derivatives_against_mpmath(order):
    points = [0.1, 0.4, 0.7, 1.0]
    with mp.workdps(40):
        expected = [mp.diff(lambda s, t=t: exact(mp.mpf(t), s), 0, order) for t in points]
    expected = tensor([[[float(c) for c in row] for row in C.tolist()] for C in expected])
    for found in covariance.compare(tensor(points), order).values():
        assert relative_error(found, expected) < 1e-13
