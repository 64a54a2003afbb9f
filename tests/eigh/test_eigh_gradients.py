"""Reverse mode through eigh."""

import pytest
import torch
from kernel_checks import assert_gradient, gradient
from references import (
    assert_close,
    convolve,
    randn,
    symmetric,
    tied_eigenvalues,
    with_eigenvalues,
)

import torch_utp

GAPS = [0, 1e-15, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2]


def beside_ties(D, dtype):
    """Eigenvalues 0 and 3 of six are isolated, and the pairs between them are tied or nearly so."""
    levels = ([0, 1, 0, 0, 2], [0, D, 0, 0, 1])
    w = torch.stack([tied_eigenvalues(D, row) for row in levels for _ in GAPS], 1)
    w[0, :, 2::3] += torch.tensor(GAPS * 2, dtype=torch.float64)[:, None]
    A = with_eigenvalues(w)[0]
    A[1:, ::2] += 0.3 * symmetric(torch.randn_like(A[1:, ::2]))
    return A.to(dtype)


def isolated_pairs(A):
    return [X[..., ::3] for X in torch_utp.eigh_ex(A)[:2]]


@pytest.mark.parametrize("D", [1, 2, 4])
def test_isolated_pairs_beside_ties(backend, dtype, D):
    A = beside_ties(D, dtype)
    assert_gradient(isolated_pairs, A, symmetric(randn(*A.shape)))
    assert_gradient(lambda A: [torch_utp.eigvalsh(A)[..., ::3]], A, symmetric(randn(*A.shape)))


@pytest.mark.parametrize("D", [1, 3])
def test_second_derivatives_of_isolated_pairs_beside_ties(backend, D):
    A = beside_ties(D, torch.float64)
    cotangents = [torch.randn_like(X) for X in isolated_pairs(A)]

    def first(A):
        A = A if A.requires_grad else A.clone().requires_grad_()
        return torch.autograd.grad(isolated_pairs(A), A, cotangents, create_graph=True)

    assert_gradient(first, A, symmetric(randn(*A.shape)), 1e-7)


def test_functions_of_a_whole_tied_subspace(backend, dtype):
    def trace_and_projector(A):
        w, V, _, _ = torch_utp.eigh_ex(A)
        return w[..., :2].sum(-1), torch_utp.matmul(V[..., :2], V[..., :2].mT)

    w = torch.stack([tied_eigenvalues(3, [level, 0, 0]) for level in (1, 2, 3)], 1)
    A = with_eigenvalues(w)[0].to(dtype)

    def by_iteration(A):
        """The projector from Newton-Schulz for the sign function, which knows of no ties."""
        identity = torch.zeros_like(A)
        identity[0] = torch.eye(4)
        S = (A + 0.5 * identity) / 3
        for _ in range(12):
            S = 1.5 * S - 0.5 * convolve(S, S, S)
        P = (identity - S) / 2
        return convolve(P, A).diagonal(0, -2, -1).sum(-1), P

    cotangents = randn(3, 3).to(dtype), symmetric(randn(3, 3, 4, 4)).to(dtype)
    expected = gradient(by_iteration, A.double(), *(X.double() for X in cotangents))
    assert_close(gradient(trace_and_projector, A, *cotangents), symmetric(expected), 1000)
