"""Repeated eigenvalues."""

import functools
import itertools

import pytest
import torch
from references import (
    assert_close,
    assert_eigh,
    assert_within,
    constant,
    convolve,
    determined_counts,
    mp_eigh,
    orthogonal,
    paper_example,
    randn,
    rotation,
    symmetric,
    tensor,
    tied_eigenvalues,
    with_eigenvalues,
)

import torch_utp
from torch_utp._linalg.eigh import blocked


@functools.cache
def every_pattern(D, N):
    """One item for each way in which N eigenvalues can split: (w, determined)."""
    patterns = list(itertools.product(range(D + 1), repeat=N - 1))
    w = torch.stack([tied_eigenvalues(D, levels) for levels in patterns], 1)
    return w, torch.tensor([determined_counts(D, levels) for levels in patterns])


def assert_solves(A, w, V, determined, ulps):
    result = torch_utp.eigh_ex(A)
    assert not result.info.any()
    assert torch.equal(result.determined.long(), determined)
    assert_close(result.eigenvalues, w, ulps)
    assert_close(torch_utp.eigvalsh(A), w, ulps)
    assert_eigh(A, result.eigenvalues, result.eigenvectors, ulps / 10)
    fixed = (torch.arange(len(A)).view(-1, 1, 1) < determined).unsqueeze(-2)
    signs = (result.eigenvectors[0] * V[0]).sum(-2, keepdim=True).sign()
    assert_close(result.eigenvectors * fixed, V * signs * fixed, ulps)


FRAMES = {
    "diagonal": lambda D, batch, N: constant(torch.eye(N).double().expand(*batch, N, N), D),
    "fixed": lambda D, batch, N: constant(orthogonal(batch, N), D),
    "rotating": rotation,
}


@pytest.mark.parametrize("frame", FRAMES)
@pytest.mark.parametrize(("D", "N"), [(1, 3), (2, 4), (7, 2), (5, 3), (4, 4), (3, 5)])
def test_every_pattern(backend, dtype, frame, D, N):
    w, determined = every_pattern(D, N)
    A, V = with_eigenvalues(w, FRAMES[frame](D, w.shape[1:2], N))
    assert_solves(A.to(dtype), w, V, determined, 1000)


def test_large_nested_blocks(backend, dtype):
    levels = [[0, 1, 2, 3, 4, 3, 2, 1] * 4, [1] * 32, [4] * 32, [3] * 15 + [0] + [2, 4] * 8]
    w = torch.stack([tied_eigenvalues(4, row) for row in levels], 1)
    determined = torch.tensor([determined_counts(4, row) for row in levels])
    A, V = with_eigenvalues(w)
    assert_solves(A.to(dtype), w, V, determined, 3000)


@pytest.mark.parametrize("speed", [1e-4, 1e4])
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_thresholds_are_relative_to_the_scales_of_A_and_t(backend, dtype, scale, speed):
    w, determined = every_pattern(4, 4)
    factors = scale * speed ** tensor(range(4)).view(4, 1, 1)
    result = torch_utp.eigh_ex((with_eigenvalues(w)[0] * factors[..., None]).to(dtype))
    assert torch.equal(result.determined.long(), determined)
    assert_close((result.eigenvalues / factors).to(dtype), w, 1000)


@pytest.mark.parametrize("level", [0, 1, 2])
def test_a_coefficient_of_pure_rounding_noise_splits_nothing(backend, dtype, level):
    """A = V diag(w) Vᵀ with w = 1 up to t^level: those coefficients cancel, all but the noise."""
    w = constant(torch.ones(30, 3, dtype=torch.float64), 5)
    w[level + 1 :] = randn(4 - level, 30, 3)
    w[level + 1] = tensor([-1, 0, 1])
    V = rotation(5, (30,), 3).to(dtype)
    A = torch_utp.matmul(torch_utp.matmul(V, torch.diag_embed(w).to(dtype)), V.mT)
    result = torch_utp.eigh_ex(A)
    assert (result.determined == 4 - level).all()
    assert_close(result.eigenvalues, w, 1000)


def test_eigenvalues_that_stand_still_in_a_rotating_frame(backend, dtype):
    w = constant(tensor([[0, 0, 0, 1], [-1, -1, 1, 1], [0, 1, 1, 2]]).repeat(10, 1), 6)
    A = with_eigenvalues(w)[0].to(dtype)
    result = torch_utp.eigh_ex(A)
    assert result.determined.tolist() == [[0, 0, 0, 6], [0, 0, 0, 0], [6, 0, 0, 6]] * 10
    assert_close(result.eigenvalues, w, 100)
    assert_eigh(A, result.eigenvalues, result.eigenvectors)


@functools.cache
def perturbed_tie(diagonal, second_order):
    """diag + t A1 + t² A2, and mpmath's answer. The first two may have no first-order terms."""
    A = symmetric(randn(5, 4, 4)).float().double()
    A[0], A[3:] = torch.diag(tensor(diagonal)), 0
    if second_order:
        A[1, :2, :2] = 0
    return A, *mp_eigh(A)


@pytest.mark.parametrize(
    ("diagonal", "second_order", "determined"),
    [
        ((1, 1, 2, 4), False, [4, 4, 5, 5]),
        ((1, 1, 3, 3), True, [3, 3, 4, 4]),
        ((0, 0, 0, 0), False, [4, 4, 4, 4]),
    ],
)
def test_against_mpmath(backend, dtype, diagonal, second_order, determined):
    A, w, V = (X[:, None] for X in perturbed_tie(diagonal, second_order))
    assert_solves(A.to(dtype), w, V, torch.tensor([determined]), 1000)


@pytest.mark.parametrize(("D", "N"), [(6, 3), (4, 5)])
def test_sparse_integer_series_in_any_frame(backend, dtype, D, N):
    """These tie by accident in all kinds of ways, and some of their coefficients vanish."""
    A = (torch.randint(-1, 2, (D, 150, N, N)) * (torch.rand(D, 150, N, N) < 0.2)).double()
    A, U = A.triu() + A.triu(1).mT, orthogonal((150,), N)
    w, V, _, determined = torch_utp.eigh_ex(A)
    assert_eigh(A, w, V)
    assert {0, D - 2, D - 1, D} <= set(determined.flatten().tolist())
    rotated = torch_utp.eigh_ex((U @ A @ U.mT).to(dtype))
    assert_close(rotated.eigenvalues, w, 1000)
    assert torch.equal(rotated.determined, determined)


def test_the_papers_example_at_every_distance_from_the_tie(backend):
    deltas = [0.0] + [10 ** (k / 8) for k in range(-128, -15)]
    A, w = (torch.stack(parts, 1) for parts in zip(*map(paper_example, deltas), strict=True))
    U = orthogonal((24, len(deltas)), 4)
    U[0] = torch.eye(4)
    result = torch_utp.eigvalsh(U @ A[:, None] @ U.mT)
    error = torch.minimum(
        *(
            (result - w[:, None, :, order]).abs().amax((0, 3))
            for order in ([0, 1, 2, 3], [0, 2, 1, 3])
        )
    )
    assert error[:, 0].max() <= 1e-12
    assert error.max() <= 1e-8, f"δ = {deltas[error.amax(0).argmax()]}"


def test_rtol_decides_what_is_tied(backend):
    A = tensor([[[1, 0], [0, 1 + 1e-6]], [[0, 1], [1, 0]]])
    assert_within(torch_utp.eigvalsh(A)[1], tensor([0, 0]), 1e-15)
    assert_within(torch_utp.eigvalsh(A, rtol=1e-5)[1], tensor([-1, 1]), 1e-15)
    A[0, 1, 1] = 1 + 1e-15
    assert torch_utp.eigh_ex(A).determined.tolist() == [1, 1]
    assert torch_utp.eigh_ex(A, rtol=0).determined.tolist() == [2, 2]
    A[0, 1, 1] = 1
    assert_within(torch_utp.eigvalsh(A, rtol=0)[1], tensor([-1, 1]), 1e-15)


def test_tied_items_stay_in_compiled_code(monkeypatch):
    monkeypatch.setattr(blocked, "eigh", None)
    monkeypatch.setattr(torch.linalg, "eigh", None)
    w, _ = every_pattern(4, 4)
    A = with_eigenvalues(w)[0]
    values, V = torch_utp.eigh(A)
    assert_close(convolve(V, torch.diag_embed(values), V.mT), A, 1000)
