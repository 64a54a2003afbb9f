import pytest
import torch
from solver_oracles import (
    C128,
    F64,
    check_gradients,
    close,
    expand,
    identity,
    mul,
    of_rank,
    randn,
    series,
    with_singular_values,
)
from torch.autograd import gradcheck
from torch.linalg import LinAlgError

import torch_utp as utp

dtypes = pytest.mark.parametrize("dtype", [F64, C128])
shapes = pytest.mark.parametrize(("M", "N"), [(3, 3), (5, 3), (3, 4)])
FUNCTIONS = [utp.pinv, utp.qr_pivoted, utp.null_space, lambda A: utp.lstsq(A, A)]


def every_rank(M, N, dtype):
    return torch.stack([of_rank(4, M, N, rank, dtype) for rank in range(4)], 1)


def test_pivoted_closed_form():
    _, R, pivots, rank = utp.qr_pivoted(series([[1, 3], [0, 4]], [[0, 1], [0, 0]], D=3))
    assert pivots.tolist() == [1, 0] and rank == 2
    diagonal = R.diagonal(0, -2, -1)
    close(diagonal * diagonal[0].sign(), [[5, 0.8], [0.6, -0.096], [0.064, 0.00128]])


def test_pinv_closed_form():
    A = torch.zeros(4, 3, 3, dtype=F64)
    A[0, 0, 0] = A[1, 0, 1] = 1
    close(utp.pinv(A)[:, 1, 0], [0, 1, 0, -1])


@dtypes
@shapes
def test_penrose_conditions(M, N, dtype):
    A, B = every_rank(M, N, dtype), randn(4, M, 2, dtype=dtype)
    X = utp.pinv(A)
    close(mul(A, X, A), A)
    close(mul(X, A, X), X)
    close(mul(A, X).mH, mul(A, X))
    close(mul(X, A).mH, mul(X, A))
    result = utp.lstsq(A, B)
    close(result.solution, mul(X, B))
    assert result.rank.tolist() == [0, 1, 2, 3]


@dtypes
@shapes
def test_pivoted_equations(M, N, dtype):
    A = every_rank(M, N, dtype)
    Q, R, pivots, rank = utp.qr_pivoted(A)
    assert rank.tolist() == [0, 1, 2, 3]
    close(mul(Q, R), A.gather(-1, pivots[:, None].expand_as(A)))
    close(mul(Q.mH, Q), identity(R[..., :3]))
    assert not R.tril(-1).any() and not any(R[:, r, r:].any() for r in range(4))
    assert (R[0].diagonal(0, -2, -1).abs().diff() <= 0).all()


@dtypes
@shapes
def test_null_space_equations(M, N, dtype):
    A = every_rank(M, N, dtype)
    padded = utp.null_space(A)
    for rank in range(4):
        Z = utp.null_space(A[:, rank])
        assert Z.shape == (4, N, N - rank) and not padded[:, rank, :, N - rank :].any()
        close(padded[:, rank, :, : N - rank], Z)
        close(mul(A[:, rank], Z), torch.zeros(4, M, N - rank))
        close(mul(Z.mH, Z), identity(mul(Z.mH, Z)))


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize(("size", "scale"), [(1, 1), (1e-9, 1e-200), (1e-9, 1e200)])
def test_a_changing_rank_is_an_error(function, order, size, scale):
    s = series([[1, 1], [1, 0]], D=4)
    s[order, 1, 1] = size
    turning = torch.stack([with_singular_values(item, 3, 4) for item in s.unbind(1)], 1)
    for A in torch.diag_embed(s), turning:
        with pytest.raises(LinAlgError, match=rf"rank changes.*item 1.*coefficient {order}"):
            function(A * scale)


@pytest.mark.parametrize("function", [utp.pinv, utp.qr_pivoted])
@pytest.mark.parametrize("dtype", [torch.float32, F64])
@pytest.mark.parametrize(("M", "N", "rank"), [(2, 2, 1), (4, 4, 3), (20, 6, 3), (5, 30, 4)])
def test_rounding_is_no_change_of_rank(function, dtype, M, N, rank):
    A = mul(randn(5, 200, M, rank), randn(5, 200, rank, N)).to(dtype)
    result = function(A)
    if function is utp.pinv:
        close(mul(A, result, A)[:1], A[:1], torch.finfo(dtype).eps * 1e3)
    else:
        assert (result.rank == rank).all()


@pytest.mark.parametrize(
    ("function", "M", "N"),
    [(utp.pinv, 4, 3), (utp.null_space, 3, 4), (lambda A: utp.qr_pivoted(A)[:2], 4, 3)],
)
def test_derivatives_among_matrices_of_one_rank(function, M, N):
    factors = randn(2, M, 2).requires_grad_(), randn(2, 2, N).requires_grad_()

    def f(X, Y):
        return function(mul(X, Y))

    check_gradients(f, factors)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rtol": 0.05},
        {"atol": 0.05},
        {"atol": 1e-9, "rtol": 0.05},
        {"rcond": 0.05},
        {"hermitian": True},
        {"rtol": [0.5, 1e-5]},
        {"atol": [0.5, 0.0]},
    ],
)
def test_tolerances_as_in_torch(options):
    options = {k: torch.tensor(v) if isinstance(v, list) else v for k, v in options.items()}
    A = with_singular_values(series([10, 0.1, 0.001]), 3, 3).expand(2, 3, 3)
    torch.testing.assert_close(utp.linalg.pinv(A, **options), torch.linalg.pinv(A, **options))


@pytest.mark.parametrize(("M", "N", "dtype"), [(4, 3, F64), (3, 4, C128)])
def test_the_gradient_of_a_truncation(M, N, dtype):
    A = with_singular_values(series([2, 1, 0.5]), M, N, dtype).requires_grad_()
    assert gradcheck(lambda A: utp.pinv(A, atol=0.7), A, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("driver", [None, "gels", "gelsy", "gelsd", "gelss"])
@pytest.mark.parametrize("columns", [(), (2,)])
@shapes
def test_lstsq_results_as_in_torch(M, N, columns, driver):
    A, B = randn(2, M, N), randn(2, M, *columns)
    expected = torch.linalg.lstsq(A.cpu(), B.cpu(), driver=driver)
    result = utp.linalg.lstsq(A, B, driver=driver)
    torch.testing.assert_close(tuple(result), tuple(expected), check_device=False)


@dtypes
@pytest.mark.parametrize("driver", ["gels", "gelsd"])
def test_lstsq_against_mpmath(dtype, driver):
    def residual(A, b):
        r = A * (A.H * A) ** -1 * A.H * b - b
        return r.H * r

    A, b = randn(4, 4, 2, dtype=dtype), randn(4, 4, 1, dtype=dtype)
    result = utp.lstsq(A, b, driver=driver)
    close(result.solution, expand(lambda A, b: (A.H * A) ** -1 * A.H * b, A, b))
    close(result.residuals, expand(residual, A, b)[:, 0].real)


def test_gels_needs_full_rank():
    with pytest.raises(LinAlgError, match="rank-deficient"):
        utp.linalg.lstsq(torch.ones(3, 2), torch.ones(3), driver="gels")


def test_lstsq_does_not_square_the_condition_number():
    A, x = with_singular_values(series([1, 1e-9]), 5, 2), randn(1, 2, 1)
    close(utp.lstsq(A, mul(A, x)).solution, x, 1e-5)


def test_the_null_space_of_graded_columns_in_float32():
    A = torch.randn(2, 2, 40, 150) * torch.logspace(0, -4, 150)
    Z = utp.null_space(A).double()
    assert Z.shape[-1] == 110
    assert mul(A.double(), Z).norm() <= 1e-6 * A.norm()
    assert (Z[0].mT @ Z[0] - torch.eye(110)).abs().max() <= 2e-6
