import mpmath
import pytest
import torch
from solver_oracles import (
    C128,
    F64,
    close,
    definite,
    dtypes,
    expand,
    identity,
    mul,
    of_rank,
    randn,
    series,
)
from torch.linalg import LinAlgError

import torch_utp as utp


@dtypes
def test_against_mpmath(dtype):
    A, B, S = randn(5, 3, 3, dtype=dtype), randn(5, 3, 3, dtype=dtype), definite(5, 3, dtype=dtype)
    close(utp.solve(A, B), expand(lambda A, B: A**-1 * B, A, B))
    close(utp.solve(A, B, left=False), expand(lambda A, B: B * A**-1, A, B))
    close(utp.inv(A), expand(lambda A: A**-1, A))
    close(utp.cholesky(S), expand(mpmath.cholesky, S))
    close(utp.cholesky(S, upper=True), expand(mpmath.cholesky, S).mH)


def test_no_factorials_inside():
    A = series([[1]], [[-1]], D=41, dtype=torch.float32)
    assert torch.equal(utp.inv(A), torch.ones_like(A))
    close(utp.cholesky(utp.inv(mul(A, A))), torch.ones_like(A), 1e-5)
    close(utp.slogdet(A).logabsdet[1:], -1 / torch.arange(1, 41), 1e-6)


@pytest.mark.parametrize("batch", [(), (3,), (2, 1)])
@pytest.mark.parametrize("shape", [(3,), (3, 3), (3, 2), (3, 3, 2), (4, 1, 3, 3, 1)])
def test_right_hand_sides_as_in_torch(batch, shape):
    A, B = randn(*batch, 3, 3), randn(*shape)
    torch.testing.assert_close(utp.linalg.solve(A, B), torch.linalg.solve(A, B))
    torch.testing.assert_close(utp.linalg.lstsq(A, B).solution, torch.linalg.solve(A, B))


@dtypes
@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("unit", [False, True])
def test_triangular_reads_only_its_triangle(dtype, upper, left, unit):
    T, B = definite(4, 3, dtype=dtype) / 12, randn(4, 2, 3, 3, dtype=dtype)
    read = torch.ones(3, 3, dtype=torch.bool).triu(int(unit))
    read = read if upper else read.mT
    A, T = T.where(read, torch.nan), T * read + unit * identity(T)
    X = utp.solve_triangular(A, B, upper=upper, left=left, unitriangular=unit)
    close(mul(T, X) if left else mul(X, T), B)


@pytest.mark.parametrize("N", [2, 3, 8, 40])
@pytest.mark.parametrize("dtype", [torch.float32, F64, C128])
def test_singular_items_are_named(N, dtype):
    for _ in range(10):
        A = definite(2, 3, N, dtype=dtype)
        A[:, 1] = of_rank(2, N, N, N - 1, C128 if dtype.is_complex else F64)
        for function in utp.inv, utp.slogdet, lambda A: utp.solve(A, A):
            with pytest.raises(LinAlgError, match=r"singular.*batch item 1"):
                function(A)
        with pytest.raises(LinAlgError, match=r"not positive definite.*batch item 1"):
            utp.cholesky(mul(A, A.mH))


@pytest.mark.parametrize(
    "A",
    [
        [[1, 2, 3], [4, 5, 6], [7, 8, 9]],
        [[0.9, 0.7, 0.3], [0.1, 0, 0], [0.7, 0, 0]],
        [[0, 0], [0, 0]],
    ],
)
def test_singular_by_value_or_by_structure(A):
    with pytest.raises(LinAlgError, match="singular"):
        utp.inv(series(A))


def test_other_refusals():
    A = series([[[1, 0], [0, 1]], [[1, 0], [0, 0]]], D=2)
    with pytest.raises(LinAlgError, match=r"singular.*batch item 1"):
        utp.solve_triangular(A, A, upper=True)
    with pytest.raises(LinAlgError, match=r"B is not positive definite.*batch item 0"):
        utp.eigh_generalized(A, -A)
    with pytest.warns(UserWarning, match="far from symmetric"):
        utp.cholesky(series([[2, 0], [1, 2]]))


def test_bad_scaling_is_not_singularity():
    scales = torch.tensor([1e-120, 1.0, 1e120], dtype=F64)
    A = definite(3, 3)
    close(utp.inv(A * scales) * scales[:, None], utp.inv(A))
    close(utp.cholesky(A * scales * scales[:, None]) / scales[:, None], utp.cholesky(A))
    hilbert = 1 / (torch.arange(10, dtype=F64) + torch.arange(1, 11)[:, None])
    close(utp.inv(hilbert[None]), expand(lambda A: A**-1, hilbert[None]), 1e-3)


def test_cholesky_finds_a_singular_matrix_whose_last_pivot_is_large_noise():
    X = randn(1500, 8, 7).float()
    A = (X @ X.mT + (X @ X.mT).mT) / 2
    L, info = torch.linalg.cholesky_ex(A)
    kept = (L[:, -1, -1].square() / A[:, -1, -1]).where(info == 0, 0)
    chosen = (kept > torch.finfo(A.dtype).eps ** 0.5) & (kept < 0.01)
    assert chosen.any()
    for item in A[chosen]:
        with pytest.raises(LinAlgError, match="not positive definite"):
            utp.linalg.cholesky(item)
