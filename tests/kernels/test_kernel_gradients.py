"""Reverse mode through qr, eigh and matmul."""

import pytest
import torch
from references import (
    assert_close,
    full_rank,
    randn,
    separated,
    tied_eigenvalues,
    with_eigenvalues,
)
from torch.autograd import gradcheck, gradgradcheck

import torch_utp

CASES = {
    "qr": (torch_utp.qr, lambda: [full_rank(3, (), 3, 3)]),
    "qr-tall": (lambda A: torch_utp.qr(A, positive=True), lambda: [full_rank(3, (), 3, 2)]),
    "qr-r": (lambda A: torch_utp.qr(A, "r").R, lambda: [full_rank(2, (2,), 2, 2)]),
    "eigh": (torch_utp.eigh, lambda: [separated(3, (), 3)]),
    "eigh-lower": (lambda A: torch_utp.eigh(A, "L"), lambda: [separated(2, (), 3)]),
    "eigh-upper": (lambda A: torch_utp.eigh(A, "U"), lambda: [separated(1, (2,), 3)]),
    "eigvalsh": (torch_utp.eigvalsh, lambda: [separated(3, (), 3)]),
    "matmul": (torch_utp.matmul, lambda: [randn(3, 2, 1, 2), randn(3, 2, 2)]),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:.*far from symmetric")  # finite differences move one entry
def test_every_entry_of_the_first_and_second_derivatives(name):
    f, make = CASES[name]
    inputs = [X.requires_grad_() for X in make()]
    assert gradcheck(f, inputs, atol=1e-7, rtol=1e-6)
    assert gradgradcheck(f, inputs, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("name", ["qr-tall", "eigh", "matmul"])
@pytest.mark.filterwarnings("ignore:.*far from symmetric")  # finite differences move one entry
def test_second_derivatives_on_each_backend(backend, name):
    f, make = CASES[name]
    inputs = [X.requires_grad_() for X in make()]
    assert gradgradcheck(f, inputs, atol=1e-7, rtol=1e-6, fast_mode=True)


def test_the_gradient_of_a_determinant_is_the_reversed_inverse(backend, dtype):
    """d log|det A| = <A⁻ᵀ, dA>, and coefficient 1 of the log is Σ x_1 / x_0 over R_jj or w_j."""
    A = (separated(2, (3,), 4) + 3 * torch.eye(4)).to(dtype)
    inverse = torch.linalg.inv(A[0].double())
    expected = torch.stack([-inverse @ A[1].double() @ inverse, inverse])
    for diagonal in torch_utp.eigvalsh, lambda A: torch_utp.qr(A).R.diagonal(0, -2, -1):
        X = A.clone().requires_grad_()
        x = diagonal(X)
        (x[1] / x[0]).sum().backward()
        assert_close(X.grad, expected, 100)


@pytest.mark.parametrize("output", [0, 1], ids=["eigenvalue", "eigenvector"])
def test_a_cotangent_that_reaches_a_tie_warns(backend, output):
    w = torch.stack([tied_eigenvalues(2, levels) for levels in ([0, 0], [0, 1])], 1)
    A = with_eigenvalues(w)[0].requires_grad_()
    with pytest.warns(UserWarning, match=r"tied .* in batch item 1, .*sqrtm"):
        torch_utp.eigh(A)[output][..., 2].sum().backward()
    assert A.grad.isfinite().all()


def test_backward_keeps_the_results_and_the_cotangents(backend):
    for f, A in (torch_utp.qr, full_rank(3, (5,), 4, 3)), (torch_utp.eigh, separated(3, (5,), 3)):
        results = f(A.requires_grad_())
        cotangents = [torch.randn_like(X) for X in results]
        before = [X.detach().clone() for X in (A, *results, *cotangents)]
        first = torch.autograd.grad(results, A, cotangents, retain_graph=True)
        assert torch.equal(first[0], torch.autograd.grad(results, A, cotangents)[0])
        assert all(map(torch.equal, (A, *results, *cotangents), before))


@pytest.mark.parametrize("f", [torch_utp.qr, torch_utp.eigh])
def test_a_result_that_was_changed_in_place_is_noticed(f):
    first, second = f(separated(2, (), 3).requires_grad_())
    second.detach().mul_(2)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        first.sum().backward()
