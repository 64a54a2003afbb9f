"""Small inputs with closed-form answers, of the kinds that trip differentiable linear algebra."""

import math

import pytest
import torch
from kernel_checks import X, Z, polynomial
from references import assert_close, assert_within, paper_example, tensor

import torch_utp
from torch_utp import taylor

I_PLUS_J = [[2, 1, 1], [1, 2, 1], [1, 1, 2]]


@pytest.mark.parametrize(("delta", "bound"), [(0, 1e-12), (1e-2, 1e-10), (0.5, 1e-12)])
def test_the_papers_example(backend, delta, bound):
    A, w = paper_example(delta, D=5)
    assert_within(torch_utp.eigh(A).eigenvalues, w, bound)


def test_branches_through_a_tie(backend, dtype):
    w = torch_utp.eigvalsh(polynomial([[1, 0], [0, 1]], X, Z, order=3, dtype=dtype))
    assert_close(w, tensor([[1, 1], [-1, 1], [0, 0], [-0.5, 0.5]]), 8)


def test_a_tie_elsewhere(backend, dtype):
    A0, E = [[2, 0, 0], [0, 2, 0], [0, 0, 5]], [[0, 0, 1], [0, 0, 0], [1, 0, 0]]
    A = polynomial(A0, E, dtype=dtype)
    assert_close(torch_utp.eigh(A).eigenvectors[..., 2], tensor([[0, 0, 1], [1 / 3, 0, 0]]), 4)

    t = torch.zeros((), dtype=dtype, requires_grad=True)
    with pytest.warns(torch_utp.TieWarning):
        torch_utp.eigh(taylor(A[0] + t * A[1])).eigenvectors[0, 0, 2].backward()
    assert t.grad.item() == pytest.approx(1 / 3, rel=4 * torch.finfo(dtype).eps)


def test_scale_does_not_turn_eigenvectors(backend):
    scales = tensor([2.0**k for k in (-100, -26, 0, 26, 100)]).view(-1, 1, 1)
    A = (polynomial([[1, 0], [0, 3]], X)[:, None] * scales).float()
    expected = tensor([[1, 0], [0, -0.5]])[:, None].expand(2, 5, 2)
    assert_close(torch_utp.eigh(A).eigenvectors[..., 0], expected, 4)


def test_one_bad_item(backend, dtype):
    A = polynomial([I_PLUS_J, [[math.nan] * 3] * 3], order=1, dtype=dtype)
    w, V, info, _ = torch_utp.eigh_ex(A)
    assert_close(w[:, 0], tensor([[1, 1, 4], [0, 0, 0]]), 8)
    assert w[:, 1].isnan().all() and V[:, 1].isnan().all()
    assert info[0] == 0 and info[1] != 0


def test_huge_batch():
    w = torch_utp.eigvalsh(polynomial([I_PLUS_J]).expand(1, 3_000_000, 3, 3))
    assert w.shape == (1, 3_000_000, 3)
    for extreme in w.aminmax(dim=1):
        assert_close(extreme, tensor([[1, 1, 4]]), 8)
