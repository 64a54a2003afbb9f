"""Problems from practice, each with a closed form, by every way of taking a derivative."""

import pytest
import torch

import torch_utp
from torch_utp import linalg


def unit(N, i, j):
    return torch.eye(N)[i].outer(torch.eye(N)[j])


def both(N, *pairs):
    return sum(unit(N, i, j) + unit(N, j, i) for i, j in pairs)


def diag(*values):
    return torch.tensor(values).float().diag()


# The function and its argument, A[0], A[1], the entry, and its slope.
CASES = {
    "clipping": ("funm", torch.relu, diag(1, 1, -1), both(3, (0, 1)), (0, 1), 1),
    "Fermi smearing": (
        *("funm", lambda w: torch.sigmoid(-w / 0.025)),
        *(-both(4, (0, 1), (1, 2), (2, 3), (3, 0)), both(4, (0, 1)), (0, 1), -2.625),
    ),
    "Hencky strain": ("svd_funm", torch.log, diag(1, 1, 1), unit(3, 0, 1), (0, 1), 0.5),
    "a kept tie": ("low_rank", 3, diag(2, 1, 1, 0.25), unit(4, 1, 2), (1, 2), 1),
    "a reflection": ("nearest_rotation", None, diag(3, 2, -1), unit(3, 0, 1), (0, 1), 0.2),
    "a flat element": ("nearest_rotation", None, diag(2, 2, 0), unit(3, 0, 1), (0, 1), 0.25),
}
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


@DTYPES
@pytest.mark.parametrize("case", CASES)
def test_slope(case, dtype):
    name, argument, A, E, (i, j), slope = CASES[case]
    A, E, arguments = A.to(dtype), E.to(dtype), [] if argument is None else [argument]

    def entry(t):
        return getattr(linalg, name)(A + t * E, *arguments)[i, j]

    t = torch.zeros((), dtype=dtype, requires_grad=True)
    entry(t).backward()
    found = [
        t.grad,
        torch.func.jvp(entry, (t.detach(),), (torch.ones_like(t),))[1],
        torch_utp.derivative(entry, t.detach()),
        getattr(torch_utp, name)(torch_utp.taylor(A, E), *arguments)[1, i, j],
    ]
    for value in found:
        assert value.dtype == dtype
        assert value.item() == pytest.approx(slope, rel=32 * torch.finfo(dtype).eps)


@DTYPES
def test_stiffness_at_rest(dtype):
    def energy(t):
        F = (torch.eye(3) + t * unit(3, 0, 1)).to(dtype)
        return (F * linalg.svd_funm(F, torch.square)).sum()

    t = torch.zeros((), dtype=dtype, requires_grad=True)
    (force,) = torch.autograd.grad(energy(t), t, create_graph=True)
    found = [
        torch.autograd.grad(force, t)[0],
        torch_utp.derivative(energy, t.detach(), order=2),
        torch_utp.hessian(energy, t.detach()),
    ]
    for value in found:
        assert value.item() == pytest.approx(4.5, rel=32 * torch.finfo(dtype).eps)


def test_whitening_from_few_samples():
    X = torch.randn(16, 64)
    A, E = X.mT @ X / 16 + 1e-4 * torch.eye(64), torch.randn(64, 64)
    E = E + E.mT
    expected = torch_utp.invsqrtm(torch_utp.taylor(A, E).double())
    linalg.funm(A.requires_grad_(), torch.rsqrt).backward(E)
    for actual in A.grad, torch_utp.funm(torch_utp.taylor(A, E), torch.rsqrt)[1]:
        assert torch.dist(actual.double(), expected[1]) < 2e-2 * expected[1].norm()


def test_truncation_of_a_spectrum_that_decays_to_rounding():
    U, V = torch.linalg.qr(torch.randn(2, 12, 12, dtype=torch.float64)).Q
    A = (U * torch.logspace(0, -13, 12, dtype=torch.float64) @ V).requires_grad_()
    U, s, Vh = torch.linalg.svd(A)
    G = torch.randn_like(A)
    (expected,) = torch.autograd.grad(U[:, :11] * s[:11] @ Vh[:11], A, G)
    (actual,) = torch.autograd.grad(linalg.low_rank(A, 11), A, G)
    assert torch.dist(actual, expected) < 1e-5 * expected.norm()
