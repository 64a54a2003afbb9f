"""The pullbacks in Taylor arithmetic."""

import pytest
import torch
from transform_samples import (
    REAL,
    assert_hessian_vector_product,
    assert_transposes,
    dtypes,
    general,
)

import torch_utp

shapes = pytest.mark.parametrize(
    ("M", "N", "mode"),
    [(3, 3, "reduced"), (5, 2, "reduced"), (5, 2, "complete"), (2, 4, "reduced")],
)


@dtypes
@shapes
def test_qr_pullback_is_the_transpose_at_every_order(M, N, mode, dtype):
    A, dA = general(4, 2, M, N, dtype=dtype), torch.randn(4, 2, M, N, dtype=dtype)
    for positive in (False, True):
        assert_transposes(
            lambda X, positive=positive: torch_utp.qr(X, mode, positive=positive),
            torch_utp.qr_pullback,
            A,
            dA,
        )


@dtypes
@shapes
def test_coefficient_one_of_qr_pullback_is_a_hessian_vector_product(M, N, mode, dtype):
    def factor(A):
        Q, R = torch_utp.qr(A, mode)
        return Q[..., : min(M, N)], R[..., : min(M, N), :]

    def pullback(Q, R, Q_bar, R_bar):
        Q, R = torch_utp.qr(A, mode)
        rest = Q.shape[-1] - Q_bar.shape[-1]
        pad = torch.nn.functional.pad
        return torch_utp.qr_pullback(Q, R, pad(Q_bar, (0, rest)), pad(R_bar, (0, 0, 0, rest)))

    A = general(2, M, N, dtype=dtype)
    assert_hessian_vector_product(factor, pullback, torch.linalg.qr, A)


def test_qr_pullback_takes_any_basis_of_the_complement():
    turn = torch.block_diag(torch.eye(2), torch.linalg.qr(torch.randn(3, 3, dtype=REAL)).Q)

    def turned(A):
        Q, R = torch_utp.qr(A, "complete")
        return Q @ turn, R

    assert_transposes(turned, torch_utp.qr_pullback, general(3, 5, 2), general(3, 5, 2) / 5)


def test_deficient_rank_is_refused():
    Q, R = torch_utp.qr(torch.ones(1, 3, 2, dtype=REAL))
    with pytest.raises(torch.linalg.LinAlgError, match="rank-deficient"):
        torch_utp.qr_pullback(Q, R, Q, None)
