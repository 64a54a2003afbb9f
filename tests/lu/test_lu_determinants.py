import itertools
import math

import mpmath
import pytest
import torch
from solver_oracles import C128, F64, close, expand, identity, randn, series, with_singular_values
from torch.linalg import LinAlgError

import torch_utp as utp


def leibniz(A):
    """The determinant of ordinary matrices as a sum over permutations."""
    orders = torch.tensor(list(itertools.permutations(range(len(A)))))
    signs = (-1) ** (orders.unsqueeze(-1) > orders.unsqueeze(-2)).triu().sum((-2, -1))
    return (signs * math.prod(row[order] for row, order in zip(A, orders.T, strict=True))).sum()


def starting_at(values, D, dtype=F64):
    A = randn(D, len(values), len(values), dtype=dtype)
    A[0] = with_singular_values(series(values), len(values), len(values), dtype)[0]
    return A


@pytest.mark.parametrize(("small", "dtype"), [(0, F64), (1e-9, C128), (1e-3, F64)])
@pytest.mark.parametrize(("N", "D"), [(1, 3), (3, 6), (6, 3), (5, 6)])
def test_every_rank_in_one_batch(N, D, small, dtype):
    ranks = sorted({0, 1, N // 2, N - 1, N})
    A = torch.stack([starting_at([1] * r + [small] * (N - r), D, dtype) for r in ranks], 1)
    expected = torch.stack([expand(mpmath.det, X)[:, 0, 0] for X in A.unbind(1)], 1)
    close(utp.det(A), expected, 1e-13)


def test_small_coefficients_keep_their_digits():
    A = randn(6, 8, 8)
    A[0] = torch.diag(10.0 ** -torch.arange(0, 32, 4, dtype=F64))
    assert ((utp.det(A) / expand(mpmath.det, A, digits=150)[:, 0, 0] - 1).abs() < 1e-11).all()


@pytest.mark.parametrize("nullity", [3, 4, 5])
def test_exact_zeros(nullity):
    A = randn(4, 7, 7)
    A[0, :, :nullity] = 0
    A.requires_grad_()
    close(utp.det(A), expand(mpmath.det, A)[:, 0, 0], 1e-12)
    assert torch.autograd.gradcheck(utp.det, A, fast_mode=True, check_forward_ad=True)


@pytest.mark.parametrize("rank", [0, 2, 3, 4])
def test_derivatives_at_every_rank(rank):
    A = torch.randint(-2, 3, (4, rank)).double() @ torch.randint(-2, 3, (rank, 4)).double()
    ours, theirs = utp.linalg.det, leibniz
    for transform in torch.func.jacrev, torch.func.jacfwd, torch.func.jacrev:
        ours, theirs = transform(ours), transform(theirs)
        torch.testing.assert_close(ours(A), theirs(A), rtol=1e-12, atol=1e-12)


def test_a_large_matrix():
    A = randn(80, 80) / 5
    _, trace, _ = c = utp.det(utp.taylor(torch.eye(80, dtype=F64), A, order=2))
    close(c, [1, A.trace(), (trace**2 - (A @ A).trace()) / 2])
    close(utp.det(A[None]), torch.linalg.det(A)[None])


def test_a_pencil_ends_at_its_degree():
    A = series(randn(16, 16), randn(16, 16), D=19)
    result = utp.det(A)
    close(result[16:], [torch.linalg.det(A[1]), 0, 0], 1e-8)
    assert not result[17:].any()


def test_partial_products_may_leave_the_range():
    A = torch.diag(torch.tensor([1e200, 1e200, 3e-200, 1e-200], dtype=F64)).requires_grad_()
    close(utp.det(series(A, A, D=3)), [3, 12, 18])
    (gradient,) = torch.autograd.grad(utp.linalg.det(A), A)
    close(gradient.diagonal() * A.diagonal(), [3] * 4)
    assert utp.linalg.det(A[:2, :2]) == math.inf


def pencil(a, b, D, dtype=F64):
    """Q (diag(a) + t diag(b)) Qᴴ and its determinant. If no entry is negative, nothing cancels."""
    Q, expected = torch.linalg.qr(randn(len(a), len(a), dtype=dtype)).Q, series(1, D=D)
    for x, y in zip(a, b, strict=True):
        expected = x * expected + y * torch.cat([expected[:1] * 0, expected[:-1]])
    return Q @ torch.diag_embed(series(a, b, D=D, dtype=dtype)) @ Q.mH, expected


@pytest.mark.parametrize(
    ("a", "b", "dtype"),
    [
        ([1] * 4, [1000, 1, 1, 1], F64),
        ([1] * 10, [1000] + [1] * 9, F64),
        ([1] * 7, [1000] + [1] * 6, C128),
        ([1] * 24, [1 + k / 4 for k in range(24)], F64),
        ([1.3**-k for k in range(20)], [1] * 20, F64),
    ],
)
def test_rates_of_different_sizes(a, b, dtype):
    A, expected = pencil(a, b, len(a) + 1, dtype)
    calm, also_expected = pencil([1] * len(a), [1] * len(a), len(A), dtype)
    result = utp.det(torch.stack([A, calm], 1))
    error = (result / torch.stack([expected, also_expected], 1) - 1).abs().max()
    assert error < 1e-12 * max(b) / min(a)


def test_the_gradient_at_rates_of_different_sizes():
    """Scaling A by 1 + x scales each coefficient by (1 + x)ᴺ."""
    A, expected = pencil([1] * 8, [1000] + [1] * 7, 7)
    slopes = torch.func.jvp(utp.det, (A,), (A,))[1]
    assert ((slopes / (8 * expected) - 1).abs() < 1e-12 * 1000).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-12), (torch.float32, 1e-4)])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("N", [3, 6])
def test_one_row_or_column_that_moves_far_faster(N, transposed, dtype, tolerance):
    A = randn(4, N, N).float().double()
    A[1:, 1] *= 2**20
    expected = expand(mpmath.det, A)[:, 0, 0]
    A = (A.mT if transposed else A).to(dtype)
    value, slopes = torch.func.jvp(utp.det, (A,), (A,))
    assert (torch.stack([value, slopes / N]) / expected - 1).abs().max() < tolerance


def test_fast_rows_leave_the_value_in_range():
    A = torch.stack([torch.eye(5), torch.diag(torch.tensor([1e30, 1e30, 0, 0, 0]))])
    torch.testing.assert_close(utp.det(A), torch.tensor([1, 2e30]))


@pytest.mark.parametrize("N", [5, 6, 7])
def test_a_determinant_that_starts_late(N):
    A = randn(N + 2, N, N)
    A[0], A[1, :, 0] = 0, 0
    first = torch.linalg.det(torch.cat([A[2, :, :1], A[1, :, 1:]], -1))
    result = utp.det(A)
    assert abs(result[-1] / first - 1) < 1e-11 and result[:-1].abs().max() < 1e-13


def test_a_bad_item_beside_a_hard_one():
    A, expected = pencil([1] * 6, [1000] + [1] * 5, 7)
    result = utp.det(torch.stack([A * torch.nan, A, 0 * A], 1))
    assert result[:, 0].isnan().all() and not result[:, 2].any()
    close(result[:, 1], expected, 1e-12 * 1000)


@pytest.mark.parametrize("size", [0, 1e-15])
def test_many_small_singular_values_at_high_order(size):
    A = randn(19, 17, 17)
    A[0] = size * torch.eye(17, dtype=F64)
    result, first = utp.det(A), torch.linalg.det(A[1])
    close(result[17:], [first, first * torch.linalg.solve(A[1], A[2]).trace()])
    close(result[16:17], [size * first * A[1].inverse().trace()])
    assert size or not result[:17].any()


@pytest.mark.parametrize("dtype", [F64, C128])
def test_slogdet(dtype):
    A = randn(5, 4, 4, dtype=dtype)
    sign, logarithm = utp.slogdet(A)
    close(sign, expand(lambda A: mpmath.sign(mpmath.det(A)), A)[:, 0, 0])
    close(logarithm, expand(lambda A: mpmath.log(abs(mpmath.det(A))), A)[:, 0, 0].real)
    close(utp.slogdet(1e200 * identity(A)).logabsdet[:1], [800 * math.log(10)])


def test_slogdet_of_a_singular_matrix_has_a_value_but_no_gradient():
    A = torch.ones(2, 2, requires_grad=True)
    sign, logarithm = utp.linalg.slogdet(A)
    assert sign == 0 and logarithm == -math.inf
    with pytest.raises(LinAlgError, match=r"slogdet.*singular"):
        logarithm.backward()
