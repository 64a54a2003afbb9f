"""The choice of pivots, over sizes, ranks and scales."""

import pytest
import torch

from torch_utp import linalg

FIELDS = [torch.float32, torch.float64, torch.complex64, torch.complex128]
SHAPES = [(1, 1), (2, 2), (3, 3), (4, 4), (1, 5), (5, 1), (3, 7), (35, 4), (9, 9)]

fields = pytest.mark.parametrize("field", FIELDS, ids=lambda dtype: str(dtype)[6:])


def with_known_pivots(M, N, field, rank):
    """Q R in shuffled columns. Each row of R is led by its diagonal, and half of the row before."""
    K, batch = min(M, N), 19
    Q = torch.linalg.qr(torch.randn(batch, M, K, dtype=field)).Q
    R = (torch.rand(batch, K, N, dtype=field).triu(1) / 2 + torch.eye(K, N))[:, :rank]
    shuffle = torch.rand(batch, N).argsort()
    A = Q[..., :rank] * 0.5 ** torch.arange(rank) @ R
    return A.take_along_dim(shuffle[:, None], -1), shuffle.argsort()[:, :rank]


@fields
def test_the_pivots_and_the_rank(backend, field):
    limits = torch.finfo(field)
    for M, N in SHAPES:
        for rank in {0, min(M, N) // 2, min(M, N)}:
            A, leading = with_known_pivots(M, N, field, rank)
            A[1], A[2] = A[1] * (limits.max / 64), A[2] * (limits.tiny / limits.eps)
            Q, R, pivots, found = linalg.qr_pivoted(A)
            assert (found == rank).all() and torch.equal(pivots[:, :rank], leading)
            assert (pivots.sort().values == torch.arange(N)).all()
            assert (pivots[:, rank:].diff() > 0).all()
            error = (Q @ R - A.take_along_dim(pivots[:, None], -1)).abs().amax((1, 2))
            assert (error <= 32 * limits.eps * A.abs().amax((1, 2))).all()
            assert (Q.mH @ Q - torch.eye(min(M, N))).abs().max() < 32 * limits.eps


@fields
def test_each_item_has_its_own_tolerance(compiled, field):
    sizes = torch.tensor([1e-30, 1e30, 1e5, 1]).to(field)
    A = torch.stack([sizes.diag()] * 4)
    A[3, 2, 1] = torch.nan
    _, R, pivots, rank = linalg.qr_pivoted(A, rtol=torch.tensor([0, 1e-27, 0.5, 0]))
    assert rank[:3].tolist() == [4, 2, 1] and R[3].isnan().any() and R[:3].isfinite().all()
    assert pivots.tolist() == [[1, 2, 3, 0], [1, 2, 0, 3], [1, 0, 2, 3], [0, 1, 2, 3]]


def test_overflow_and_a_bad_share_leave_the_pivots_in_range(compiled):
    A = torch.full((3, 5), torch.finfo().max)
    assert linalg.qr_pivoted(A).pivots.sort().values.tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="share"):
        torch.ops.torch_utp.pivoting(A[None], torch.zeros(1, 1, 1), 0.0, 2.0)
