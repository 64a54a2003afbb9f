"""Tall matrices, whose columns are summed in panels."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from references import assert_qr

import torch_utp


@pytest.mark.parametrize("precision", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize(("M", "N"), [(140_000, 1), (50_000, 3), (4000, 40)])
def test_panels_keep_lapacks_signs(precision, M, N):
    A = torch.randn(3, 4, M, N, dtype=precision)
    A[0, 1] = torch.eye(M, N) + A[0, 1].triu() / (4 * N)  # no reflector is needed
    A[0, 2, N : M // 2] = 0  # whole panels vanish
    A[0, 3, :N] *= 1e-3
    Q, R = torch_utp.qr(A)
    for X, Y in zip((Q, R), torch.linalg.qr(A[0]), strict=True):
        torch.testing.assert_close(X[0], Y, rtol=0, atol=100 * torch.finfo(precision).eps * M**0.5)
    if not A.is_complex():
        assert_qr(A[:, ::2], Q[:, ::2], R[:, ::2])


def test_the_gradient_of_long_columns_is_torchs(dtype):
    A, G = torch.randn(2, 2, 50_000, 3, dtype=dtype)
    ours = torch.func.vjp(lambda X: torch_utp.linalg.qr(X).Q, A)[1](G)[0]
    theirs = torch.func.vjp(lambda X: torch.linalg.qr(X).Q, A.double())[1](G.double())[0]
    assert (ours - theirs).abs().max() <= 20 * torch.finfo(dtype).eps * theirs.abs().max()


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_long_columns_at_extreme_scales(scale):
    A = scale * torch.randn(2, 2, 50_000, 3)
    assert_qr(A, *torch_utp.qr(A))


@pytest.mark.parametrize("precision", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("M", [60, 200, 1000, 30_000])
def test_constant_complex_columns_are_dependent(precision, M):
    A = torch.randn(2, 20, 1, 2, dtype=precision).expand(-1, -1, M, -1)
    assert (torch_utp.qr_ex(A).info == 1).all()


@pytest.mark.skipif(not torch.backends.mkl.is_available(), reason="needs MKL")
def test_long_columns_with_the_plainest_sums_of_mkl():
    """Under this setting MKL rounds alike on every processor, and worse than it usually does."""
    tests = Path(__file__).parents[1]
    files = [__file__, tests / "qr/test_qr_values.py", tests / "kernels/test_kernel_limits.py"]
    chosen = "(very_tall or columns_are_dependent) and not across and not within"
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *files, "-k", chosen],
        env=os.environ | {"MKL_CBWR": "COMPATIBLE"},
        check=True,
    )
