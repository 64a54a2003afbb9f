"""A range of eigenpairs."""

import pytest
import torch
from references import (
    assert_close,
    assert_within,
    constant,
    randn,
    separated,
    symmetric,
    tensor,
    tied_eigenvalues,
    with_eigenvalues,
)

import torch_utp
from torch_utp import TieWarning, linalg

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def known(levels, D=4):
    """(A, w, V), with one item for each list of levels at which neighbours split."""
    w = torch.stack([tied_eigenvalues(D, row) for row in levels], 1)
    A, V = with_eigenvalues(w)
    return A, w, V


@pytest.mark.parametrize("N", [6, 40])
@pytest.mark.parametrize("subset", [(0, 0), (1, 2), (3, 3), (0, 5)])
def test_known_pairs_with_ties_inside_across_and_beside_the_range(dtype, N, subset):
    rest = [0] * (N - 5)
    A, w, V = known([[0, 0, 0, 0, *rest], [0, 1, 0, 0, *rest], [0, 0, 1, 4, *rest]])
    chosen = slice(subset[0], subset[1] + 1)
    values, vectors = torch_utp.eigh(A.to(dtype), subset_by_index=subset)
    assert_close(values, w[..., chosen], 3000)
    assert torch.equal(torch_utp.eigvalsh(A.to(dtype), subset_by_index=subset), values)
    V = V[..., chosen] * (vectors[0] * V[0, ..., chosen]).sum(-2, keepdim=True).sign()
    assert_close(vectors[:3, :2], V[:3, :2], 3000)


@pytest.mark.parametrize("D", [2, 5, 8, 11])
def test_long_series(D):
    A, w, V = known([[0] * 39], D)
    values, vectors = torch_utp.eigh(A, subset_by_index=(3, 4))
    assert_close(values, w[..., 3:5], 1e5)
    assert_close(vectors, V[..., 3:5] * (vectors[0] * V[0, ..., 3:5]).sum(-2, True).sign(), 1e5)
    skew = randn(40, 40).triu()
    A[-1] += skew - skew.T
    with pytest.warns(UserWarning, match="symmetric"):
        assert_close(torch_utp.eigh(A, subset_by_index=(3, 4))[1], vectors, 1e5)


@pytest.mark.parametrize("UPLO", [None, "L", "U"])
@pytest.mark.parametrize(("N", "precision"), [(40, torch.float64), (7, torch.complex128)])
def test_values_and_both_modes_are_those_of_the_whole(N, precision, UPLO):
    A, E = 0.3 * torch.randn(2, 3, 2, N, N, dtype=precision)
    A[0] += 4 * torch.arange(N).diag()
    A = A if UPLO else A + A.mH

    def part(A):
        return tuple(torch_utp.eigh(A, UPLO, subset_by_index=(2, 3)))

    def whole(A):
        return tuple(X[..., 2:4] for X in torch_utp.eigh(A, UPLO))

    def second(f):
        def loss(A):
            w, V = f(A)
            return w.sin().sum() + (V.exp().sum() * (1 + 2j)).real

        gradient = torch.func.grad(loss)
        return *torch.func.jvp(gradient, (A,), (E,)), torch.func.vjp(gradient, A)[1](E)

    torch.testing.assert_close(*(torch.func.jvp(f, (A,), (E,)) for f in (part, whole)))
    torch.testing.assert_close(second(part), second(whole))


@pytest.mark.parametrize("N", [4, 40])
def test_ties_elsewhere_are_silent_in_every_mode(dtype, N):
    A = torch.diag(tensor([2] * (N - 1) + [5])).to(dtype)
    E = torch.zeros_like(A)
    E[0, -1] = E[-1, 0] = 1

    def entry(t):
        return linalg.eigh(A + t * E, subset_by_index=(N - 1, N - 1)).eigenvectors[0, 0]

    def top(t):
        return linalg.eigvalsh(A + t * E, subset_by_index=(N - 1, N - 1))[0]

    t = A.new_zeros(())
    for slope in torch.func.grad(entry), torch.func.jacfwd(entry):
        assert slope(t).item() == pytest.approx(1 / 3)
    assert torch.func.hessian(top)(t).item() == pytest.approx(2 / 3)
    assert torch_utp.derivative(entry, t, order=3).item() == pytest.approx(-1 / 3, rel=1e-5)


def test_ties_in_the_range_warn_as_in_eigh():
    A = torch.diag(tensor([1, 1, 3, 4])).requires_grad_()
    linalg.eigvalsh(A, subset_by_index=(0, 1)).sum().backward()
    assert torch.equal(A.grad, torch.diag(tensor([1, 1, 0, 0])))
    with pytest.warns(TieWarning):
        linalg.eigvalsh(A, subset_by_index=(1, 2)).sum().backward()
    with pytest.warns(TieWarning):
        linalg.eigh(A, subset_by_index=(0, 1)).eigenvectors.sum().backward()


def test_jet_carries_more_for_a_tie_that_the_range_cuts():
    X, Z = tensor([[0, 1], [1, 0]]), tensor([[1, 0], [0, -1]])

    def entry(t):
        A = torch.eye(2) + t * X + t**2 * Z
        return linalg.eigh(A, subset_by_index=(1, 1)).eigenvectors[0, 0] ** 2

    assert torch_utp.derivative(entry, tensor(0)).item() == pytest.approx(0.5)


@pytest.mark.parametrize("N", [12, 40])
def test_an_overflow_of_other_pairs_spoils_nothing(N):
    w = torch.logspace(-12, 0, N, dtype=torch.float64)
    A = constant(torch.diag(w), 8)
    A[1] = symmetric(randn(N, N)) / N
    assert torch_utp.eigvalsh(A.float())[-1].isnan().all()
    top = torch_utp.eigvalsh(A.float(), subset_by_index=(N - 1, N - 1))
    assert_close(top, torch_utp.eigvalsh(A, rtol=0)[:, -1:], 100)


@pytest.mark.parametrize("N", [5, 40])
def test_bad_items(N):
    A = separated(3, (3,), N)
    A[2, 0, 1, 2] = torch.nan
    w, V = torch_utp.eigh(A, subset_by_index=(0, 0))
    assert w[:, 0].isnan().all() and V[:, 0].isnan().all()
    assert_within(w[:, 1:], torch_utp.eigvalsh(A[:, 1:])[..., :1], 1e-11)
    A[2, 1, 0, 1] += 1
    with pytest.warns(UserWarning, match="far from symmetric in batch item 1"):
        torch_utp.eigh(A, subset_by_index=(0, 0))


def test_transforms():
    def loss(A):
        w, V = torch_utp.eigh(A, "L", subset_by_index=(1, 2))
        return w.square().sum() + V[..., 0, :].sum()

    A = separated(2, (3,), 4)
    expected = torch.func.grad(loss)(A)
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss), 1, 1)(A), expected)
    torch.compile(loss, backend="aot_eager", fullgraph=True)(A.requires_grad_()).backward()
    torch.testing.assert_close(A.grad, expected)
    assert torch_utp.eigh(A[:, :0], subset_by_index=(1, 2)).eigenvectors.shape == (2, 0, 4, 2)


@pytest.mark.parametrize("subset", [(1, 0), (0, 3), (-1, 1), (0.0, 1), 1, (0, 1, 2)])
def test_a_bad_range_is_named(subset):
    with pytest.raises((ValueError, TypeError), match="subset_by_index"):
        linalg.eigh(torch.eye(3), subset_by_index=subset)
