"""Inputs that invite a wrong answer with no warning. Each must be right, or warn."""

import math

import pytest
import torch
from references import assert_within, orthogonal, randn, symmetric, tensor

import torch_utp
from torch_utp import TieWarning, linalg

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def by_hand(f, library=linalg):
    def function(A):
        w, V = library.eigh(A)
        return (V * f(w)) @ V.mT

    return function


def swap(i, j, N, dtype):
    S = torch.zeros(N, N, dtype=dtype)
    S[i, j] = S[j, i] = 1
    return S


def slopes(function, A, E):
    """The derivative along E of a scalar function, in reverse, forward and Taylor mode."""
    return [
        (torch.func.grad(function)(A) * E).sum(),
        torch.func.jvp(function, (A,), (E,))[1],
        torch_utp.derivative(function, A, E),
    ]


def relative(X, exact):
    return (X - exact).norm() / exact.norm()


def covariance(N, least):
    Q = orthogonal((), N)
    return symmetric((Q * torch.logspace(0, math.log10(least), N, dtype=torch.float64)) @ Q.mT)


@pytest.mark.parametrize("scale", [1, 1e-10])
def test_small_distinct_eigenvalues(backend, dtype, scale):
    A = torch.diag(tensor([100, 0.002 * scale, 0.001 * scale])).to(dtype)
    for slope in slopes(lambda A: by_hand(torch.rsqrt)(A)[1, 2], A, swap(1, 2, 3, dtype)):
        assert slope.item() * scale**1.5 == pytest.approx(-9262.1, rel=1e-5)


def test_a_decaying_spectrum(backend):
    A, E = covariance(64, 1e-4).float(), symmetric(randn(64, 64)).float()

    def value_and_slope(library, A, E):
        value, pull = torch.func.vjp(by_hand(torch.rsqrt, library), A)
        return value, symmetric(pull(E)[0])

    exact = value_and_slope(torch.linalg, A.double(), E.double())
    theirs = value_and_slope(torch.linalg, A, E)
    series = torch_utp.jet(by_hand(torch.rsqrt, torch.linalg), torch.stack([A, E]))
    for ours in value_and_slope(linalg, A, E), series:
        for X, Y, Z in zip(ours, theirs, exact, strict=True):
            assert relative(X, Z) <= min(5 * relative(Y, Z), 1e-2)


def test_the_slopes_of_a_decaying_spectrum():
    A = torch.stack([covariance(256, 1e-3), symmetric(randn(256, 256))]).float()
    V = torch.linalg.eigh(A[0].double()).eigenvectors
    assert relative(torch_utp.eigvalsh(A)[1], (V * (A[1].double() @ V)).sum(0)) <= 1e-3


def test_decaying_singular_values():
    U, V, E = orthogonal((), 12), orthogonal((), 12), randn(12, 12)
    s = torch.logspace(0, -13, 12, dtype=torch.float64)

    def gradient(library):
        A = ((U * s) @ V.mT).requires_grad_()
        left, values, right = library.svd(A)
        return torch.autograd.grad((left[:, :11] * values[:11]) @ right[:11], A, E)[0]

    # The closed form: truncation keeps all of Uᵀ E V but its last entry, and mixes the border.
    F, ratio = U.mT @ E @ V, s[11] / s[:11]
    row, column = F[11, :11].clone(), F[:11, 11].clone()
    F[11, :11] = (row + ratio * column) / (1 - ratio**2)
    F[:11, 11] = (column + ratio * row) / (1 - ratio**2)
    F[11, 11] = 0
    exact = U @ F @ V.mT
    assert relative(gradient(linalg), exact) <= min(
        1e-4, 5 * relative(gradient(torch.linalg), exact)
    )


def test_a_shifted_spectrum(backend, dtype):
    A = torch.stack([torch.diag(tensor([1000, 1000.01, 1001])), torch.ones(3, 3)]).to(dtype)
    assert_within(torch_utp.eigvalsh(A)[1], tensor([1, 1, 1]), 1e-6)
    assert_within(torch_utp.svdvals(A)[1], tensor([1, 1, 1]), 1e-6)


def test_small_eigenvalues_stay_positive():
    X = torch.randn(20, 32, 256)
    A = X.mT @ X / 32 + 1e-5 * torch.eye(256)
    assert (linalg.eigvalsh(A) > 0).all() and (linalg.eigh(A, rtol=0).eigenvalues > 0).all()


def test_a_projector_cuts_between_small_distinct_eigenvalues(dtype):
    A = torch.diag(tensor([100, 2e-9, 1e-9])).to(dtype)
    assert torch.equal(linalg.spectral_projector(A, 0, 1), torch.diag(A.new_tensor([0, 0, 1])))


def test_a_lift_takes_small_distinct_eigenvalues(dtype):
    A = torch.stack([torch.diag(tensor([1e-9, 2e-9, 100])), swap(0, 1, 3, dtype)]).to(dtype)
    V = torch_utp.eigh_lift(A, *torch_utp.eigh(A[:1])).eigenvectors
    assert V[1, 0, 1].item() == pytest.approx(1e9, rel=1e-6)


@pytest.mark.parametrize("last", [1, 3])
def test_a_cotangent_that_happens_to_be_zero_warns(backend, dtype, last):
    A = torch.diag(tensor([1, 1, last])).to(dtype).requires_grad_()
    with pytest.warns(TieWarning, match="logm"):
        by_hand(torch.log)(A)[0, 1].backward()
    U, s, Vh = linalg.svd(A)
    with pytest.warns(TieWarning, match="polar"):
        ((U * s.log()) @ Vh)[0, 1].backward()
    w, V = torch_utp.eigh(A[None])
    with pytest.warns(TieWarning):
        torch_utp.eigh_pullback(w, V, None, torch.zeros_like(V))


@pytest.mark.parametrize("values", [linalg.eigvalsh, linalg.svdvals])
def test_a_second_derivative_at_a_tie_warns(dtype, values):
    t = torch.zeros((), dtype=dtype, requires_grad=True)
    loss = values(torch.eye(2) + t * swap(0, 1, 2, dtype)).log().square().sum()
    (slope,) = torch.autograd.grad(loss, t, create_graph=True)
    with pytest.warns(TieWarning):
        slope.backward()


def test_a_tangent_that_happens_to_be_zero_warns(dtype):
    I = torch.eye(2, dtype=dtype)
    for function in linalg.eigh, linalg.svd:
        with pytest.warns(TieWarning):
            torch.func.jvp(function, (I,), (0 * I,))


@pytest.mark.parametrize("values", [linalg.eigvalsh, linalg.svdvals])
@pytest.mark.parametrize("tie", [0, 1])
def test_a_loss_that_weighs_tied_values_alike_is_right_and_silent(backend, dtype, values, tie):
    Q = orthogonal((30,), 4)
    A = symmetric((Q * tensor([tie, tie, tie, 3])) @ Q.mT).to(dtype).requires_grad_()
    values(A).square().sum().backward()
    assert_within(A.grad, 2 * A.detach().double(), 200 * torch.finfo(dtype).eps)
    values(A).amax(-1).sum().backward()
    with pytest.warns(TieWarning):
        values(A)[:, 1].sum().backward()


def test_the_nuclear_norm_has_no_gradient_at_a_deficient_rank(dtype):
    with pytest.warns(TieWarning):
        linalg.svdvals(torch.ones(3, 2, dtype=dtype, requires_grad=True)).sum().backward()


def test_a_tie_warning_is_a_user_warning():
    assert issubclass(TieWarning, UserWarning)


@pytest.mark.parametrize(
    "function", [linalg.logm, linalg.sqrtm, linalg.eigh, linalg.eigvalsh, linalg.cholesky]
)
@pytest.mark.parametrize(
    ("angle", "precision"), [(4e-3, torch.float32), (1e-4, torch.float32), (1e-9, torch.float64)]
)
def test_mild_asymmetry_warns(backend, function, angle, precision):
    c, s = math.cos(angle), math.sin(angle)
    with pytest.warns(UserWarning, match="far from symmetric"):
        function(torch.tensor([[c, -s], [s, c]], dtype=precision))


@pytest.mark.parametrize("precision", [torch.float32, torch.bfloat16, torch.float16])
@pytest.mark.parametrize("function", [linalg.sqrtm, linalg.eigvalsh, linalg.cholesky])
def test_asymmetry_from_rounding_is_silent(function, precision):
    Q = orthogonal((50,), 30).to(precision)
    A = (Q * torch.linspace(1, 2, 30, dtype=precision)) @ Q.mT
    assert not torch.equal(A, A.mT)
    assert_within(function(A), function(symmetric(A.float())).double(), 1e-5)
