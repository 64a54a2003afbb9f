"""Complex QR."""

from transform_samples import (
    COMPLEX,
    close,
    convolve,
    general,
    gradchecks,
    precise_qr,
    precise_series,
    precisions,
)

import torch_utp


@precisions
def test_qr_against_mpmath(dtype, tol):
    A = general(4, 4, 3, dtype=dtype)
    Q, R = torch_utp.qr(A, positive=True)
    close(Q, precise_series(precise_qr, A), tol)
    close(convolve(Q, R), A, tol)
    assert not R.diagonal(0, -2, -1).imag.any()


def test_gradcheck_of_qr_and_matmul():
    A, B = general(3, 4, 2, dtype=COMPLEX), general(3, 2, 2, 3, dtype=COMPLEX)
    gradchecks(torch_utp.qr, A)
    gradchecks(torch_utp.matmul, A, B)
