"""Small inputs with closed-form answers, of the kinds that trip differentiable linear algebra."""

from kernel_checks import polynomial
from references import assert_close, tensor

import torch_utp


def test_qr_where_no_reflector_is_needed(backend, dtype):
    A = polynomial([[1, 0], [0, 1]], [[0, 0], [1, 0]], order=5, dtype=dtype)
    Q, R = torch_utp.qr(A, positive=True)
    assert_close(R[:, 0, 0], tensor([1, 0, 1 / 2, 0, -1 / 8, 0]), 4)
    assert_close(Q[:, 1, 0], tensor([0, 1, 0, -1 / 2, 0, 3 / 8]), 4)
    assert not R[:, 1, 0].any()
