"""Small inputs with closed-form answers, of the kinds that trip differentiable linear algebra."""

import math

from kernel_checks import X, polynomial
from references import assert_close, tensor

import torch_utp


def test_high_order(backend, dtype):
    """(1 − sqrt(1 + 4t²)) / 2 = −t² + t⁴ − 2t⁶ + ..., with the Catalan numbers."""
    A = polynomial([[0, 0], [0, 1]], X, order=40, dtype=dtype)
    expected = [0.0] * 41
    for k in range(20):
        expected[2 * k + 2] = -((-1) ** k) * math.comb(2 * k, k) / (k + 1)
    assert expected[:7] == [0, 0, -1, 0, 1, 0, -2]
    assert_close(torch_utp.eigvalsh(A)[:, 0], tensor(expected), 20)
