"""Higher derivatives of the user's own code at ties."""

from functools import partial

import pytest
import torch
from tie_samples import by_hand, close, doubled, on_singular_values, symmetric, unit, with_spectrum

import torch_utp as utp
from torch_utp import TieWarning, derivative, hessian, hvp


@pytest.fixture(params=[torch.float32, torch.float64], autouse=True)
def dtype(request, _float64):
    torch.set_default_dtype(request.param)
    torch.manual_seed(0)
    return request.param


def square(A):
    return symmetric(A) @ symmetric(A)


def quartic(A):
    return by_hand(lambda w: w**4, symmetric(A))


def scalar(f):
    return lambda A: (Y := f(A))[0, 1] + Y[0, 0] * (1 + Y[1, 2])


def reference(A):
    return square(square(A))


def test_stiffness_at_rest():
    def energy(F):
        return torch.linalg.svdvals(F).pow(3).sum()

    close(hessian(energy, torch.eye(3))[0, 1, 0, 1], 4.5)
    close(hvp(energy, torch.eye(3), unit(3, 0, 1))[0, 1], 4.5)


@pytest.mark.parametrize("spectrum", [(1, 1, 1), (1, 1, 2)])
def test_drivers(spectrum):
    A = with_spectrum(*spectrum)
    H = torch.func.hessian(scalar(reference))(A.double())
    close(hessian(scalar(quartic), A), H)
    v = torch.stack([torch.eye(3), torch.randn(3, 3)])  # the first does not split the tie
    close(hvp(scalar(quartic), A, v), torch.einsum("ijkl,bkl->bij", H, v.double()))
    close(utp.laplacian(scalar(quartic), A), H.reshape(9, 9).trace())
    expected = torch.func.jacfwd(torch.func.hessian(scalar(reference)))(A.double())
    close(utp.derivative_tensor(scalar(quartic), A, 3), expected)


def test_a_direction_that_hardly_splits_the_tie(dtype):
    v = torch.tensor([1, 2, 1]) * (1e-2 if dtype == torch.float32 else 1e-3) + torch.eye(3)[2]
    A = torch.eye(3) + v.outer(v)
    for order in 2, 4:
        ours, exact = (
            utp.derivative_tensor(lambda x, f=f: scalar(f)(A + x.diag()), torch.zeros(3), order)
            for f in (quartic, reference)
        )
        close(ours, exact)


@pytest.mark.parametrize("D", [1, 3])
def test_pullback(D):
    X = torch.stack(
        [with_spectrum(1, 1, 2, complex=True), 1j * torch.eye(3), 1j * torch.randn(3, 3)]
    )
    tall = torch.stack([with_spectrum(1, 1, 0, rows=4), torch.zeros(4, 3), torch.randn(4, 3)])
    for f, exact, curve in (
        (quartic, reference, X[:D]),
        (partial(on_singular_values, lambda s: s**3), lambda A: A @ A.T @ A, tall[:D]),
    ):
        (y, pull), (expected, exact_pull) = utp.pullback(f, curve), utp.pullback(exact, curve)
        close(y, expected)
        y_bar = torch.randn_like(y)
        close(pull(y_bar)[0], exact_pull(y_bar)[0])


def test_chains_and_ties_that_split_late_or_never():
    def chain(A):
        return by_hand(torch.square, by_hand(torch.square, symmetric(A)))

    for matrix, x in (
        (lambda A: A, torch.eye(3)),
        (lambda W: torch.eye(3) + W @ W.T, torch.zeros(3, 2)),
        (lambda x: x.outer(x), torch.tensor([1.0, 0.5, -0.5])),
    ):
        expected = torch.func.hessian(lambda x, m=matrix: scalar(reference)(m(x)))(x.double())
        close(hessian(lambda x, m=matrix: scalar(chain)(m(x)), x), expected)


def test_beside_a_tie(dtype):
    eps = torch.finfo(dtype).eps
    for power in (0.2, 0.3, 0.4, 0.7):
        A = with_spectrum(1, 1 + eps**power, 2)
        H = torch.func.hessian(scalar(reference))(A.double())
        close(hessian(scalar(quartic), A), H, 2 * eps**0.5)
        close(utp.laplacian(scalar(quartic), A), H.reshape(9, 9).trace(), 2 * eps**0.5)

    def top(A):  # a near tie elsewhere is left as it is
        return torch.linalg.eigvalsh(symmetric(A))[-1]

    A = with_spectrum(1, 1 + eps**0.4, 2)
    close(hessian(top, A), torch.func.hessian(top)(A.double()), 200 * eps)


def test_values_alone_divide_by_a_smaller_gap():
    runs = []

    def f(A):
        runs.append(A)
        return torch.linalg.svdvals(A).pow(4).sum()

    A, v = with_spectrum(1, 1.002, 2, rows=3), torch.randn(3, 3)
    expected = hvp(lambda A: (A.T @ A).square().sum(), A.double(), v.double())
    close(hvp(f, A, v), expected, torch.finfo(A.dtype).eps ** 0.5)
    assert len(runs) == 1


def test_a_steep_function_beside_a_tie(dtype):
    eps, weights = torch.finfo(dtype).eps, torch.randn(3, 3)
    A = with_spectrum(-1, 0, eps**0.42)
    ours = hessian(lambda A: (weights * by_hand(torch.exp, 40 * symmetric(A))).sum(), A)
    exact = hessian(lambda A: (weights * (40 * symmetric(A)).matrix_exp()).sum(), A.double())
    close(ours, exact, 4 * eps**0.5)


def test_warnings():
    def least(A):
        return torch.linalg.eigvalsh(symmetric(A))[0]

    for driver in (hessian, utp.laplacian, partial(utp.derivative_tensor, order=2)):
        with pytest.warns(TieWarning) as caught:
            driver(least, torch.eye(2))
        assert "no derivative of order 2" in str(caught[0].message)
    zero = torch.tensor(0.0)

    def mixed(s):
        return derivative(
            lambda t: least(torch.eye(2) + s * unit(2, 0, 0) + t * unit(2, 0, 1)), zero
        )

    with pytest.warns(TieWarning, match="several variables"):
        derivative(mixed, zero)
    A = torch.eye(3, requires_grad=True)
    product = hvp(scalar(quartic), A, torch.ones(3, 3))
    with pytest.warns(TieWarning, match="autograd reaches"):
        product.sum().backward()


def test_berry_curvature_of_a_tied_pair():
    def projector(k):
        V = torch.linalg.eigh(doubled(k)).eigenvectors[:, :2]
        return V @ V.mH

    def curvature(k):
        X, Y = derivative(projector, k, torch.eye(2))
        return (projector(k) @ (X @ Y - Y @ X)).trace().imag.abs()

    k, slope = torch.tensor([0.3, 0.4]), -0.9 * 1.25**-2.5
    close(curvature(k), 1.25**-1.5)
    close(derivative(curvature, k, torch.tensor([1.0, 0])), slope)
    close(torch.func.grad(utp.tie_safe(curvature))(k)[0], slope)


FACTORED = {
    "tied eigh": (quartic, reference),
    "qr": (lambda A: (R := torch.linalg.qr(A).R).T @ R, lambda A: A.T @ A),
    "solve": (lambda A: utp.linalg.solve(A, A @ A @ A), lambda A: A @ A),
}


@pytest.mark.parametrize("name", FACTORED)
def test_nesting(name):
    A, (u, v, w), zero = torch.eye(3), torch.randn(3, 3, 3), torch.tensor(0.0)

    def closing_over(f):
        return derivative(lambda s: derivative(lambda t: f(A + s * u + t * v), zero, order=2), zero)

    def threefold(f):
        return derivative(lambda A: derivative(lambda A: derivative(f, A, u), A, v), A, w)

    def in_reverse(f):
        return hvp(lambda A: derivative(scalar(f), A, u), A, v)

    ours, exact = FACTORED[name]
    for nested in (closing_over, threefold, in_reverse) if name == "tied eigh" else (closing_over,):
        if name == "tied eigh":
            close(nested(ours), nested(exact))
        else:
            close(nested(lambda A: ours(A) @ A), nested(lambda A: exact(A) @ A))
