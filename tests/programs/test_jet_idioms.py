"""Steps that scientific programs take, at the inputs where they are delicate."""

import math

import mpmath
import pytest
import torch
from torch.testing import assert_close

from torch_utp import hessian, jet, laplacian, taylor


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_constant_under_batched_directions(layout):
    K = torch.randn(3, 4).tril()
    sparse, x = K.to_sparse(layout=layout), torch.randn(4)

    def energy(x):
        return (sparse @ x).square().sum() / 2

    assert_close(hessian(energy, x), K.T @ K)
    assert_close(laplacian(energy, x), K.square().sum())


def test_a_pair_potential_with_a_filled_diagonal():
    def energy(x):
        return (x[:, None] - x).fill_diagonal_(math.inf).abs().reciprocal().sum() / 2

    expected = torch.tensor([[1.0, -1], [-1, 1]]) / 4
    assert_close(hessian(energy, torch.tensor([0.0, 2])), expected)


def test_quadrature_up_to_a_varying_end():
    def area(end):
        t = torch.linspace(0, end, 5)
        return torch.trapezoid(t, t)

    assert_close(jet(area, torch.tensor([3.0, 1, 0])), torch.tensor([4.5, 3, 0.5]))


@pytest.mark.parametrize("space", [torch.linspace, torch.logspace])
@pytest.mark.parametrize("dtype", [None, torch.float32, torch.complex128])
@pytest.mark.parametrize("steps", [0, 1, 3])
def test_grids_have_torchs_dtype_and_values(space, dtype, steps):
    X = torch.tensor([1.5, 1], dtype=torch.float32)
    found = jet(lambda x: space(x, 2, steps, dtype=dtype), X)
    assert_close(found[0], space(X[0], 2, steps, dtype=dtype))


def test_logcumsumexp_over_masked_and_distant_entries():
    X = taylor(torch.tensor([-math.inf, -math.inf, -900, 900, 900]), torch.arange(5.0), order=2)
    found = jet(lambda x: x.logcumsumexp(0), X)
    assert_close(found[0], X[0].logcumsumexp(0))
    assert_close(found[1:, 2:], torch.tensor([[2, 3, 3.5], [0, 0, 1 / 8]]))


def test_fmax_passes_over_nan():
    X = taylor(torch.tensor([1, math.nan, 1]), torch.ones(3))
    found = jet(lambda x: torch.fmax(x, torch.tensor([math.nan, 2, 1])), X)
    at_a_tie = torch.func.grad(torch.fmax)(torch.ones(()), torch.ones(())).item()
    assert found.tolist() == [[1, 2, 1], [1, 0, at_a_tie]]


def test_ndtri_in_the_tail():
    with mpmath.workdps(60):
        exact = mpmath.taylor(lambda t: mpmath.erfinv(2e-20 * (1 + t) - 1) * mpmath.sqrt(2), 0, 4)
    found = jet(torch.special.ndtri, torch.tensor([1e-20, 1e-20, 0, 0, 0]))
    assert_close(found, torch.tensor([float(c) for c in exact]), rtol=1e-11, atol=0)
