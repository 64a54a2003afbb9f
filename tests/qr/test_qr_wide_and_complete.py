"""QR of wide matrices, and the complete Q."""

import itertools

import pytest
import torch
from transform_samples import (
    COMPLEX,
    REAL,
    close,
    convolve,
    general,
    gradchecks,
    identity_like,
    series,
    slope,
)

import torch_utp

dtypes = pytest.mark.parametrize("dtype", [REAL, COMPLEX])


def assert_factors(A, Q, R, tol=1e-10):
    close(convolve(Q, R), A, tol)
    close(convolve(Q.mH, Q), identity_like(Q.mH @ Q), tol)
    assert not R.tril(-1).any()


def test_wide_closed_form(backend):
    A = torch_utp.taylor(series([[1, 0, 2], [0, 1, 3]]), series([[0, 0, 0], [1, 0, 0]]), order=3)
    close(torch_utp.qr(A, positive=True).R[:, 0, 2], series([2, 3, -1, -1.5]))


def test_complete_closed_form(backend):
    column = torch_utp.qr(series([[[3], [4]], [[1], [0]]]), "complete", positive=True).Q[..., 1]
    close(column * column[0, 1].sign(), series([[-0.8, 0.6], [0.096, 0.128]]))


@dtypes
@pytest.mark.parametrize("mode", ["reduced", "complete", "r"])
@pytest.mark.parametrize(("M", "N"), [(1, 3), (3, 5), (2, 1), (4, 3), (9, 3), (0, 2), (2, 0)])
def test_factors_and_agreement_with_torch(M, N, mode, dtype):
    A = torch.randn(3, 5, M, N, dtype=dtype)
    A[1:] *= 0.1
    Q, R = torch_utp.qr(A, mode)
    expected = torch.linalg.qr(A[0], mode)
    close((Q if mode == "r" else Q[0], R[0]), tuple(expected))
    if mode != "r":
        assert_factors(A, Q, R)


@dtypes
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(("M", "N"), [(2, 4), (5, 2), (4, 3)])
def test_gradcheck_on_the_whole_result(M, N, positive, dtype):
    A = torch.randn(2, M, N, dtype=dtype)
    gradchecks(lambda X: torch_utp.qr(X, "complete", positive=positive), A, second=not positive)


def test_complete_coefficients_are_the_derivatives_of_torchs_q(backend):
    A = general(2, 6, 2)
    expected = slope(lambda X: torch.linalg.qr(X, "complete").Q, A[0], A[1])
    close(torch_utp.qr(A, "complete").Q[1], expected)


def sparse_starts():
    """Starts at which LAPACK skips a reflector, or meets a pivot of zero."""
    eye = torch.eye(4, dtype=REAL)
    starts = [eye[:, list(columns)] for columns in itertools.permutations(range(4), 2)]
    starts += [-eye[:, :2], eye[:, :2] + eye[:, 1:3].triu(), eye[:, 1:3] + 2 * eye[:, 2:]]
    return torch.stack(starts)


@pytest.mark.parametrize("positive", [False, True])
def test_complete_at_the_identity_and_at_permutations(backend, positive):
    A0 = sparse_starts()
    A = torch.cat([A0[None], torch.randn(2, *A0.shape, dtype=REAL)]).requires_grad_()
    Q, R = torch_utp.qr(A, "complete", positive=positive)
    assert_factors(A, Q, R)
    if not positive:
        close(Q[0], torch.linalg.qr(A0, "complete").Q)
    Q_bar = torch.randn_like(Q)
    (expected,) = torch.autograd.grad(Q, A, Q_bar.flip(0))
    close(torch_utp.qr_pullback(Q, R, Q_bar, None), expected.flip(0))


def test_positive_complete_is_smooth_at_the_identity_and_at_permutations():
    A0 = sparse_starts()
    A = torch.stack([A0, torch.randn_like(A0)])
    gradchecks(lambda X: torch_utp.qr(X, "complete", positive=True), A, second=False)


@pytest.mark.parametrize(("dtype", "tol"), [(torch.float32, 1e-5), (REAL, 1e-13)])
def test_complement_stays_orthogonal_where_it_is_ill_conditioned(dtype, tol):
    # The top block of these Householder vectors has an inverse that grows like 1.13^N.
    Y = torch.zeros(204, 200, dtype=dtype)
    Y.diagonal(-1).fill_(-0.6)
    Y.diagonal(-2).fill_(-0.6)
    A = torch.linalg.householder_product(Y, torch.full_like(Y[0], 2 / 1.72))[None]
    assert_factors(A, *torch_utp.qr(A, "complete"), tol)


def test_complete_values_need_no_full_rank():
    A = torch.ones(1, 5, 3, dtype=REAL)
    A[..., 1] = 0
    assert_factors(A, *torch_utp.qr(A, "complete"))


def test_wide_rank_is_that_of_the_leading_columns():
    A = general(2, 3, 2, 4)
    A[0, 1, :, 1] = A[0, 1, :, 0]
    with pytest.raises(torch.linalg.LinAlgError, match="batch item 1"):
        torch_utp.qr(A)
    assert torch_utp.qr_ex(A).info.bool().tolist() == [False, True, False]


@pytest.mark.parametrize(("M", "N"), [(2, 4), (4, 2)])
def test_one_bad_item(M, N):
    A = general(2, 2, M, N)
    A[1, 1, -1, -1] = torch.inf
    Q, R, info = torch_utp.qr_ex(A, "complete")
    assert info.bool().tolist() == [False, True]
    assert Q[:, 1].isnan().all() and R[:, 1, :2].isnan().all()
    assert_factors(A[:, 0], Q[:, 0], R[:, 0])


@pytest.mark.parametrize(("M", "N"), [(2, 4), (4, 2)])
def test_the_default_dtype_does_not_leak_in(M, N):
    A = general(2, M, N, dtype=torch.float32)
    torch.set_default_dtype(REAL)
    try:
        Q, R = torch_utp.qr(A, "complete")
    finally:
        torch.set_default_dtype(torch.float32)
    assert_factors(A, Q, R, 1e-5)


@pytest.mark.parametrize(("M", "N"), [(2, 3), (3, 6), (6, 9)])
def test_a_small_last_pivot_costs_a_wide_matrix_no_digits(backend, M, N):
    """Nothing in Q or R grows as that pivot shrinks, to any order."""
    A = general(4, 16, M, N)
    A[0, ..., M - 1] = A[0, ..., : M - 1].sum(-1) + 1e-4 * torch.linalg.qr(A[0]).Q[..., -1]
    A = A.float()
    A0, dA = A[0], A[1]
    bars = torch.randn(16, M, M), torch.randn(16, M, N)

    def derivatives(qr, dtype):
        X, dX, *cotangents = (X.to(dtype) for X in (A0, dA, *bars))
        gradient = torch.func.vjp(lambda X: tuple(qr(X)), X)[1](tuple(cotangents))
        return *gradient, *torch.func.jvp(lambda X: tuple(qr(X)), (X,), (dX,))[1]

    Q, R = torch_utp.qr(A)
    pulled = torch_utp.qr_pullback(Q[:1], R[:1], *(bar[None] for bar in bars))[0]
    found = *derivatives(torch_utp.linalg.qr, torch.float32), pulled, Q[1], R[1], Q[3]
    exact = 2 * derivatives(torch.linalg.qr, REAL) + (torch_utp.qr(A.double()).Q[3],)
    for X, Y in zip(found, exact, strict=True):
        assert (X - Y).norm() <= 1e-5 * Y.norm()


def test_a_complex_wide_matrix_with_graded_rows(backend):
    """Here the phase of the last column of Q moves fast, and R does not."""
    A = general(2, 32, 3, 7, dtype=COMPLEX) * series([[1], [0.5], [1e-3]])
    A[1] = torch.randn_like(A[1])
    found = torch_utp.qr(A.to(torch.complex64)).R[1]
    exact = torch.func.jvp(lambda X: torch.linalg.qr(X).R, (A[0],), (A[1],))[1]
    assert ((found - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))).median() <= 1e-6
