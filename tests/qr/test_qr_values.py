"""Hard values: deficient rank and extreme scales."""

import pytest
import torch
from kernel_checks import extreme, gradient
from references import (
    assert_close,
    assert_qr,
    assert_within,
    full_rank,
    orthogonal,
    randn,
    tensor,
)

import torch_utp
from torch_utp import taylor
from torch_utp._runtime.codes import Status


@pytest.mark.parametrize(("M", "N"), [(2, 2), (3, 3), (4, 4), (5, 2), (9, 8), (100, 3), (20, 20)])
def test_low_rank_products_are_all_found(backend, dtype, M, N):
    batch = 6000 // (M * N)
    for rank in {1, N - 1}:
        left, right = randn(batch, M, rank), randn(batch, rank, N)
        exact = (30 * left).round() @ (30 * right).round()
        A0 = torch.cat([exact, left @ right]).to(dtype)
        Q, R, info = torch_utp.qr_ex(taylor(A0, torch.randn_like(A0)))
        assert (info == Status.RANK_DEFICIENT).all()
        assert Q[1].isnan().all() and R[1].isnan().all()
        assert_qr(A0[None], Q[:1], R[:1])


@pytest.mark.parametrize("M", [60, 200, 1000])
def test_constant_columns_are_dependent(backend, dtype, M):
    """Rounding errors in a sum of equal terms all lean one way, and grow like M, not sqrt(M)."""
    A = randn(2, 40_000 // M, 1, 2).to(dtype).expand(-1, -1, M, -1)
    assert (torch_utp.qr_ex(A).info == Status.RANK_DEFICIENT).all()


def test_very_long_constant_columns_are_dependent(dtype):
    A = randn(2, 10, 1, 2).to(dtype).expand(-1, -1, 100_000, -1)
    assert (torch_utp.qr_ex(A).info == Status.RANK_DEFICIENT).all()


DEFICIENT = {
    "zero": [[0, 0, 0], [0, 0, 0], [0, 0, 0]],
    "zero first column": [[0, 1, 2], [0, 3, 1], [0, 1, 1]],
    "zero row": [[1, 2, 3], [0, 0, 0], [2, 1, 5]],
    "equal columns": [[0.1, 1, 0.1], [0.7, 2, 0.7], [0.3, 5, 0.3]],
    "one to nine": [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
    "difference of nearly parallel columns": [[9001, 9000, 1], [7000, 7002, -2], [8003, 8000, 3]],
}


@pytest.mark.parametrize("name", DEFICIENT)
def test_a_deficient_item_is_named_or_marked(backend, dtype, name):
    A = full_rank(2, (2, 3), 3, 3, dtype)
    expected = torch_utp.qr(A)
    A[0, 1, 2] = tensor(DEFICIENT[name])
    with pytest.raises(torch.linalg.LinAlgError, match=r"deficient in batch item \(1, 2\).*qr_ex"):
        torch_utp.qr(A)
    Q, R, info = torch_utp.qr_ex(A)
    assert info.nonzero().tolist() == [[1, 2]]
    assert_close(Q[:, info == 0], expected.Q[:, info == 0], 1)
    assert_close(R[:, info == 0], expected.R[:, info == 0], 1)


def test_rank_matters_only_once_a_derivative_is_asked_for(backend, dtype):
    A = tensor([[[[2, 1, 0], [1, 2, 0], [0, 0, 1]], *DEFICIENT.values()]]).to(dtype)
    Q, R = torch_utp.qr(A.requires_grad_())
    assert_qr(A.detach(), Q.detach(), R.detach())
    with pytest.raises(torch.linalg.LinAlgError, match=r"batch item 1 \(and 5 more\)"):
        Q.sum().backward()
    torch_utp.qr_ex(A).Q.sum().backward()
    assert A.grad[:, 0].isfinite().all() and A.grad[:, 1:].isnan().all()


@pytest.mark.parametrize("N", [2, 4, 12])
def test_ill_conditioned_matrices_pass(backend, dtype, N):
    least = 300 * N * torch.finfo(dtype).eps
    values = least ** torch.linspace(0, 1, N, dtype=torch.float64)
    A0 = (orthogonal((20,), N + 1, N) * values) @ orthogonal((20,), N)
    # A(t) = (1 + t) A0 has a constant Q.
    Q, R = torch_utp.qr(taylor(A0, A0).to(dtype))
    assert_qr(A0[None].to(dtype), Q[:1], R[:1])
    assert_within(Q[1], 0.0, 10 * torch.finfo(dtype).eps / least)


@pytest.mark.parametrize("N", [1, 2, 3, 7])
def test_scaling_columns_scales_those_of_R(backend, dtype, N):
    A, Q_bar = (full_rank(4, (20,), N + N // 4, N, dtype) for _ in "AQ")
    scales = extreme(dtype) ** torch.randint(-1, 2, (20, 1, N)).double()
    scales[0], scales[1] = extreme(dtype), 1 / extreme(dtype)
    scaled = (A * scales).to(dtype)
    (Q, R), expected = torch_utp.qr(scaled), torch_utp.qr(A)
    assert_close(Q, expected.Q)
    assert_close((R / scales).to(dtype), expected.R)
    gradients = [gradient(lambda A: torch_utp.qr(A).Q, X, Q_bar) for X in (scaled, A)]
    assert_close((gradients[0] * scales).to(dtype).flip(0), gradients[1].flip(0))


@pytest.mark.parametrize("d", [0, 1, 2])
def test_overflow_in_the_last_columns_of_a_wide_matrix(dtype, d):
    A = torch.zeros(3, 2, 2, 3, dtype=dtype)
    A[0] = tensor([[1, 1, 1], [1, -1, 1]])
    A[d, 1, :, 2] = torch.finfo(dtype).max
    Q, R, info = torch_utp.qr_ex(A)
    assert info.tolist() == [0, Status.NOT_FINITE]
    assert Q.isfinite().all() and R[:, 0].isfinite().all() and R[:d, 1].isfinite().all()
    assert R[d:, 1].isnan().all()


@pytest.mark.parametrize("N", [3, 9])
def test_columns_on_either_side_of_where_squares_are_safe(backend, dtype, N):
    """Each item has another scale, so some lanes of a pack are scaled and others are not."""
    limits = torch.finfo(dtype)
    edge = (limits.tiny / limits.eps**2) ** 0.5
    scales = torch.cat([side * 2.0 ** tensor(range(-40, 41, 4)) for side in (edge, 1 / edge)])
    A = full_rank(2, (1,), N, N).to(dtype)
    Q, R = torch_utp.qr(A * scales.to(dtype)[:, None, None])
    assert_qr(A.expand_as(Q), Q, R / scales.to(dtype)[:, None, None])


def test_a_tail_whose_squares_underflow_is_still_reflected(backend, dtype):
    small = torch.finfo(dtype).tiny ** 0.75
    A = tensor([[[1, 0], [small, 1]]]).to(dtype)
    Q, R = torch_utp.qr(A)
    assert R[0, 0, 0] == -1
    torch.testing.assert_close(Q[0, :, 0], -A[0, :, 0], rtol=4 * torch.finfo(dtype).eps, atol=0)
