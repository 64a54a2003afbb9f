"""Sizes at which the blocked backend works in panels, and the batch decides the backend."""

import pytest
import torch
from references import assert_eigh, separated

import torch_utp
from torch_utp._runtime.backends import choice


@pytest.mark.parametrize(("N", "batch"), [(193, 2), (390, 1)])
def test_large_eigh(N, batch):
    A = separated(4, (batch,), N)
    with choice.forced("blocked"):
        blocked = torch_utp.eigh(A)
    chosen = torch_utp.eigh(A)
    assert_eigh(A, *blocked)
    assert_eigh(A, *chosen)
    torch.testing.assert_close(chosen.eigenvalues, blocked.eigenvalues, rtol=0, atol=1e-10)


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
