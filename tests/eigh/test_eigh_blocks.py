"""The relaxed eigenproblem."""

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
    symmetric,
)

import torch_utp

# Each column is a branch. One more splits off at each of the coefficients 0, 1 and 2.
BRANCHES = [[1, 1, 1, 1, 3], [2, 2, 2, 4, 0], [-1, -1, 1, 0, 2], [1, 1, 0, 3, 1]]
LABELS = [[0, 0, 0, 0, 0], [0, 0, 0, 0, 1], [0, 0, 0, 1, 2], [0, 0, 1, 2, 3], [0, 0, 1, 2, 3]]


def with_branches(branches, dtype=REAL):
    w = series(branches, dtype)
    Q = torch_utp.qr(general(len(w), w.shape[1], w.shape[1], dtype=dtype)).Q
    return convolve(convolve(Q, torch.diag_embed(w)), Q.mH)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("level", [0, 1, 2, 3, 4, 9])
def test_defining_equations_at_each_level(level, dtype):
    A = torch.stack([with_branches(BRANCHES, dtype), symmetric(4, 5, 5, dtype=dtype)], 1)
    L, Q, labels = torch_utp.block_eigh(A, level=level)
    assert labels.tolist() == [LABELS[min(level, 4)], list(range(5)) if level else LABELS[0]]
    close(convolve(convolve(Q.mH, A), Q), L)
    close(convolve(Q.mH, Q), identity_like(Q))
    assert not L[:, labels[:, :, None] != labels[:, None]].any()
    close(L[:level, 0], torch.diag_embed(series(BRANCHES, dtype)[:level]))


def test_the_last_level_is_eigh():
    A = symmetric(3, 2, 4, 4)
    (L, Q, _), (w, V) = torch_utp.block_eigh(A, level=3), torch_utp.eigh(A)
    close((L, Q), (torch.diag_embed(w), V))


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
@pytest.mark.parametrize("level", [0, 1, 2])
@pytest.mark.filterwarnings("ignore:.*far from symmetric")  # finite differences move one entry
def test_gradcheck_without_ties(level, dtype):
    A = symmetric(2, 3, 3, dtype=dtype)
    gradchecks(
        lambda X: torch_utp.block_eigh(X, level=level)[:2], A, second=level == 1 and dtype == REAL
    )


@pytest.mark.filterwarnings("ignore:.*a derivative reaches tied")
def test_derivatives_of_a_function_of_a_whole_block():
    """Q L Qᴴ over one block is smooth, which a wide rtol lets finite differences see."""
    A, dA = with_branches([[1, 1, 3], [0, 1, 2], [2, 0, 1]]), 0.2 * symmetric(3, 3, 3)

    def part(X, rtol=None):
        L, Q, _ = torch_utp.block_eigh(X, rtol=rtol)
        return convolve(convolve(Q[..., :2], L[..., :2, :2]), Q[..., :2].mT)

    def smooth(X):
        w, V = torch_utp.eigh(X)
        return X - convolve(convolve(V[..., 2:], w[:, 2:, None]), V[..., 2:].mT)

    expected = slope(smooth, A, dA)
    close(torch.func.jvp(part, (A,), (dA,))[1], expected, 1e-9)
    C = torch.randn_like(A)
    close((torch.func.vjp(part, A)[1](C)[0] * dA).sum(), (C * expected).sum(), 1e-9)


def test_bad_level():
    with pytest.raises(ValueError, match="at least 0"):
        torch_utp.block_eigh(symmetric(2, 3, 3), level=-1)
