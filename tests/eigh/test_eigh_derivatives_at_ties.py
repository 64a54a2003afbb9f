"""What derivatives give, and when they warn, where eigenvalues are repeated."""

import warnings

import pytest
import torch
from transform_samples import COMPLEX, REAL, close, convolve, nested, series, slope, symmetric

import torch_utp

TIED = "a derivative reaches tied"
# PyTorch raises this on the first use of forward mode, and pytest.warns repeats it as ours.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def tied(D, dtype=REAL):
    """A series whose eigenvalues start at 1, 1 and 3."""
    A = symmetric(D, 3, 3, dtype=dtype)
    V = torch.linalg.eigh(A[0]).eigenvectors
    A[0] = V * series([1, 1, 3]) @ V.mH
    return A


def second_derivative(loss, A, first, second):
    return slope(lambda X: slope(loss, X, first, 1e-2), A, second, 1e-2)


@pytest.mark.parametrize("dtype", [REAL, COMPLEX])
def test_an_isolated_pair_has_exact_second_derivatives(dtype):
    def loss(A):
        w, V = torch_utp.eigh(A, "L")
        return w[:, 2].sin().sum() + (V[..., 2].exp().sum() * (1 + 2j)).real

    A, directions = tied(3, dtype), 0.2 * torch.randn(2, 3, 3, 3, dtype=dtype)
    expected = second_derivative(loss, A, *directions)
    for modes in ("rr", "rf", "fr", "ff"):
        # No mode can know that the tied pairs go unused.
        with pytest.warns(UserWarning, match=TIED):
            close(nested(loss, modes, directions)(A), expected, 1e-7)


@pytest.mark.parametrize("modes", ["rr", "rf", "fr", "ff"])
def test_the_tied_subspace_has_exact_second_derivatives(backend, modes):
    def loss(A):
        w, V = torch_utp.eigh(A, "L")
        return convolve(V[..., :2], V[..., :2].mT).exp().sum() + w[:, :2].sum(-1).sin().sum()

    def through_the_rest(A):
        w, V = torch_utp.eigh(A, "L")
        projector = torch_utp.taylor(torch.eye(3), order=1) - convolve(V[..., 2:], V[..., 2:].mT)
        return projector.exp().sum() + (A.diagonal(0, -2, -1).sum(-1) - w[:, 2]).sin().sum()

    A, directions = tied(2), 0.2 * torch.randn(2, 2, 3, 3, dtype=REAL)
    with pytest.warns(UserWarning, match=TIED):
        result = nested(loss, modes, directions)(A)
    close(result, second_derivative(through_the_rest, A, *directions), 1e-7)


def _backward(function, A):
    function(A.requires_grad_()).backward()


def _dual(function, A):
    with torch.autograd.forward_ad.dual_level():
        function(torch.autograd.forward_ad.make_dual(A, torch.ones_like(A)))


WAYS = {
    "backward": _backward,
    "forward_ad": _dual,
    "jacrev": lambda function, A: torch.func.jacrev(function)(A),
    "jacfwd": lambda function, A: torch.func.jacfwd(function)(A),
    "vmap_grad": lambda function, A: torch.vmap(torch.func.grad(function))(A[None]),
}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    "function",
    [
        lambda A: torch_utp.eigh(A).eigenvectors[1, 0, 0],
        lambda A: torch_utp.eigvalsh(A)[0, 1],
        lambda A: torch_utp.block_eigh(A).Q[1, 0, 0],
        lambda A: torch_utp.block_eigh(A).Lambda[1, 0, 1],
    ],
    ids=["eigh", "eigvalsh", "block_Q", "block_Lambda"],
)
def test_reaching_a_tie_warns_at_the_users_line(function, way):
    with pytest.warns(UserWarning, match=TIED) as caught:
        WAYS[way](function, tied(2))
    if torch.get_default_device().type == "cpu":
        assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("way", WAYS)
def test_the_ex_form_never_warns(way):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        WAYS[way](lambda A: torch_utp.eigh_ex(A).eigenvectors[1, 0, 0], tied(2))
    assert not caught


def test_a_tie_reached_only_by_the_second_derivative_warns():
    A = torch.diag(series([0, 0, 3])).requires_grad_()
    loss = torch_utp.linalg.eigvalsh(A).square().sum()
    (gradient,) = torch.autograd.grad(loss, A, create_graph=True)
    with pytest.warns(UserWarning, match=TIED):
        gradient.sum().backward()


def test_eigh_pullback_beside_and_at_a_tie():
    A = tied(3).requires_grad_()
    w, V = torch_utp.eigh(A)
    V_bar = torch.randn_like(V) * series([0, 0, 1])
    with pytest.warns(torch_utp.TieWarning, match="torch_utp.eigh: "):
        (expected,) = torch.autograd.grad(V, A, V_bar.flip(0))
    with pytest.warns(torch_utp.TieWarning, match="torch_utp.eigh_pullback: "):
        close(torch_utp.eigh_pullback(w, V, None, V_bar), expected.flip(0))
    identity = torch_utp.taylor(torch.eye(3, dtype=REAL), order=2)
    close(torch_utp.eigh_pullback(w, V, identity.sum(-1), None), identity)
