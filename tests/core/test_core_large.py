"""Sizes at which the blocked backend works in panels, and the batch decides the backend."""

import pytest
import torch
from references import assert_close, assert_eigh, assert_qr, full_rank, randn, separated

import torch_utp
from torch_utp._backends import choice, cpu


@pytest.mark.parametrize(("M", "N"), [(193, 193), (330, 301), (1500, 20)])
def test_large_qr(M, N):
    A = full_rank(3, (2,), M, N)
    with choice.forced("blocked"):
        blocked = torch_utp.qr(A)
    assert_qr(A, *blocked)
    for X, Y in zip(torch_utp.qr(A), blocked, strict=True):
        assert_close(X, Y)


@pytest.mark.parametrize(("N", "batch"), [(193, 2), (390, 1)])
def test_large_eigh(N, batch):
    A = separated(4, (batch,), N)
    with choice.forced("blocked"):
        blocked = torch_utp.eigh(A)
    chosen = torch_utp.eigh(A)
    assert_eigh(A, *blocked)
    assert_eigh(A, *chosen)
    torch.testing.assert_close(chosen.eigenvalues, blocked.eigenvalues, rtol=0, atol=1e-10)


@pytest.mark.parametrize("uplo", [None, "L", "U"])
@pytest.mark.parametrize("N", [32, 33, 63, 70])
def test_the_compiled_symmetrization(dtype, N, uplo):
    dense = randn(2, 3, N, N).to("cpu", dtype)
    spaced = randn(2, 3, 2 * N, 3 * N).to("cpu", dtype)[..., ::2, ::3]
    for A in dense, dense.mT, spaced, dense[:1, :1].expand_as(dense):
        S, extremes = torch.empty_like(dense), dense.new_empty(2, 3, 2)
        cpu.symmetrize(A, S, extremes, uplo)
        X = A.mT if uplo == "U" else A
        expected = X / 2 + X.mT / 2 if uplo is None else X.tril() + X.tril(-1).mT
        assert torch.equal(S, expected)
        assert torch.equal(extremes[..., 0], expected.abs().amax((-2, -1)))
        if uplo is None:
            assert torch.equal(extremes[..., 1], (A / 2 - A.mT / 2).amax((-2, -1)))


def test_bad_entries_in_the_blocked_eigh(dtype):
    A = separated(2, (3,), 40, dtype)
    A[1, 1, 2, 39] = torch.nan
    A[0, 2, 35, 1] += 5
    with choice.forced("blocked"):
        assert torch_utp.eigh_ex(A).info.tolist() == [0, 2, 0]
        assert torch_utp.eigh_ex(A, UPLO="L").info.tolist() == [0, 0, 0]
        with pytest.warns(UserWarning, match="far from symmetric in batch item 2"):
            w, V = torch_utp.eigh(A)
    assert w[:, 1].isnan().all()
    assert_eigh((A + A.mT)[:, ::2] / 2, w[:, ::2], V[:, ::2])
