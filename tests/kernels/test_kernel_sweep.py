"""The defining equations over sizes, orders, batches and strides."""

import itertools

import pytest
import torch
from kernel_checks import every_kernel, views
from references import (
    assert_close,
    assert_eigh,
    assert_identical,
    assert_qr,
    convolve,
    full_rank,
    separated,
    tied_eigenvalues,
    with_eigenvalues,
)

import torch_utp


@pytest.mark.parametrize("N", [2, 3, 4, 6, 19])
def test_ties_that_differ_within_a_batch(backend, dtype, N):
    D, batch = 4, 19 if N < 10 else 2
    levels = (torch.randint(D + 1, (batch, N - 1)) * (torch.rand(batch, N - 1) < 0.8)).tolist()
    w = torch.stack([tied_eigenvalues(D, row) for row in levels], 1)
    A = with_eigenvalues(w)[0].to(dtype)
    _, _, values, V, *_, A_bar, _, _, info, _, _ = every_kernel(A, torch.randn_like(A))
    assert_eigh(A, values, V, 100)
    assert_close(values, w, 1000)
    assert A_bar.isfinite().all() and not info.any()


@pytest.mark.parametrize("N", [1, 3, 5])
def test_strides(backend, dtype, N):
    A, B = (full_rank(2, (11,), N, N, dtype) for _ in "AB")
    for X, Y in zip(views(A), views(B), strict=True):
        before = [Z.resolve_neg().clone(memory_format=torch.contiguous_format) for Z in (X, Y)]
        results, expected = every_kernel(X, Y), every_kernel(*before)
        assert_identical((X, Y), before)
        if backend != "blocked":
            assert_identical(results, expected)
        elif not expected[-4].any():
            torch.testing.assert_close(results, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3), (3, 1, 2)], ids=str)
def test_batch_shapes(backend, batch):
    A, S = full_rank(3, batch, 4, 3), separated(3, batch, 3)
    if len(batch) > 1:
        A, S = (X.transpose(1, 2).contiguous().transpose(1, 2) for X in (A, S))
    Q, R, info = torch_utp.qr_ex(A)
    assert_qr(A, Q, R)
    w, V, eigh_info, determined = torch_utp.eigh_ex(S)
    assert_eigh(S, w, V)
    assert info.shape == eigh_info.shape == batch and determined.shape == (*batch, 3)
    assert_close(torch_utp.matmul(A, S), convolve(A, S), 20)


@pytest.mark.parametrize("shape", [(3, 0, 4, 4), (2, 3, 0, 2, 2), (2, 5, 0, 0), (1, 0, 0)], ids=str)
def test_empty_input(backend, shape):
    A = torch.zeros(shape, requires_grad=True)
    (Q, R, info), (w, V, eigh_info, determined) = torch_utp.qr_ex(A), torch_utp.eigh_ex(A)
    C, values = torch_utp.matmul(A, A), torch_utp.eigvalsh(A)
    assert Q.shape == R.shape == V.shape == C.shape == shape
    assert w.shape == values.shape == shape[:-1] and determined.shape == shape[1:-1]
    assert info.shape == eigh_info.shape == shape[1:-2] and not (info | eigh_info).any()
    sum(X.sum() for X in (Q, R, w, V, C, values)).backward()
    assert A.grad.shape == shape


@pytest.mark.parametrize("N", [1, 3, 6])
@pytest.mark.parametrize("value", [torch.nan, torch.inf, -torch.inf])
def test_an_entry_that_is_not_finite_spoils_its_item_alone(backend, dtype, N, value):
    places = list(itertools.product(range(3), {0, N - 1}, {0, N - 1}))
    clean = full_rank(3, (2 * len(places),), N, N, dtype)
    A, B = clean.clone(), torch.randn_like(clean)
    for item, (d, i, j) in enumerate(places):
        A[d, 2 * item, i, j] = value
    results, expected = every_kernel(A, B), every_kernel(clean, B)
    Q, R, w, V, values, _, *gradients, qr_info, info, values_info, determined = (
        X[:, ::2] for X in results
    )
    assert all(X.isnan().all() for X in (Q, R, w, V, values, *gradients))
    assert qr_info.all() and info.all() and values_info.all() and not determined.any()
    torch.testing.assert_close(*([X[:, 1::2] for X in side] for side in (results, expected)))
    # The forms that check raise nothing either.
    assert_identical(torch_utp.qr(A), results[:2])
    assert_identical(torch_utp.eigh(A / 2 + A.mT / 2), results[2:4])


@pytest.mark.parametrize(("M", "N"), [(129, 129), (1100, 3), (65, 64)])
def test_large_matrices(dtype, M, N):
    A, S = full_rank(3, (2,), M, N, dtype), separated(3, (2,), N, dtype)
    assert_qr(A, *torch_utp.qr(A))
    assert_eigh(S, *torch_utp.eigh(S))
