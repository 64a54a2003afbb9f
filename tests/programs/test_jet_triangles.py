"""Under jet, torch's functions of Hermitian matrices have torch's symmetric derivatives."""

import pytest
import torch
from torch.testing import assert_close

import torch_utp

L = torch.linalg
FUNCTIONS = {
    "eigh": lambda A: (L.eigh(A).eigenvectors[:, 0].abs() ** 4).sum(),
    "eigvalsh": lambda A: L.eigvalsh(A, "U")[0] ** 2,
    "cholesky": lambda A: L.cholesky(A)[2, 1].abs() ** 3,
    "cholesky_ex": lambda A: L.cholesky_ex(A, upper=True).L[1, 2].abs() ** 3,
}
each_function = pytest.mark.parametrize("f", FUNCTIONS.values(), ids=FUNCTIONS)


def positive(dtype=torch.float64):
    X = torch.randn(3, 3, dtype=dtype)
    return X @ X.mH + torch.eye(3)


@each_function
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_gradient_of_each_coefficient_is_torchs(f, dtype):
    A, direction = positive(dtype).requires_grad_(), positive(dtype)
    series = torch_utp.jet(f, torch_utp.taylor(A, direction))
    (gradient,) = torch.autograd.grad(f(A), A, create_graph=True)
    (second,) = torch.autograd.grad(gradient, A, direction)
    assert_close(torch.autograd.grad(series[0], A, retain_graph=True)[0], gradient)
    assert_close(torch.autograd.grad(series[1], A)[0], second)
    assert gradient.triu(1).any() and gradient.tril(-1).any()


@each_function
def test_the_hessian_is_torchs_for_symmetric_steps_and_is_symmetric(f):
    A = positive()
    assert_close(
        torch_utp.hessian(f, A),
        torch.autograd.functional.hessian(lambda X: f((X + X.mT) / 2), A),
    )


def test_values_still_come_from_one_triangle():
    A = torch.stack([positive(), positive()])
    spoiled = A.masked_fill(torch.ones(3, 3, dtype=torch.bool).triu(1), torch.nan)
    assert_close(torch_utp.jet(L.eigvalsh, spoiled), torch_utp.eigvalsh(A))
    assert_close(torch_utp.jet(L.cholesky, spoiled), torch_utp.cholesky(A))
