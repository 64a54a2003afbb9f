"""Autograd, the transforms and `jet`, in A and in the parameters of f."""

import pytest
import torch
from spectral_references import distance, line
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import functional_call, grad, jacfwd, jacrev, jvp, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

import torch_utp
from torch_utp import linalg

FUNCTIONS = {
    "funm": lambda A, api=linalg: api.funm((A + A.mH) / 2, torch.tanh),
    "svd_funm": lambda A, api=linalg: api.svd_funm(A, torch.tanh),
    "low_rank": lambda A, api=linalg: api.low_rank(A, 2),
    "nearest_rotation": lambda A, api=linalg: api.nearest_rotation(A),
}
each = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def tied(D=2):
    return line([2, 2, 0], D)


def batch(D):
    A = torch.randn(D, 3, 3, 3, dtype=torch.float64)
    A[0] = torch.cat([line(values, 1) for values in ([2, 2, 0], [3, 1.01, 0.5], [2, 1.99, 1])])
    return A


def backward(f):
    def slope(t):
        return torch.autograd.grad(f(t), t, create_graph=True)[0]

    return slope


def forward(f):
    return lambda t: jvp(f, (t,), (torch.ones_like(t),))[1]


@pytest.mark.parametrize(
    ("name", "modes"),
    [
        *((name, [backward] * 3) for name in FUNCTIONS),
        ("funm", [grad, forward, forward]),
        ("nearest_rotation", [forward, forward]),
    ],
)
def test_nested_derivatives_agree_with_the_series(name, modes):
    function = FUNCTIONS[name]
    A, (E, G) = tied()[0], torch.randn(2, 3, 3, dtype=torch.float64)
    series = function(torch_utp.taylor(A, E, order=len(modes)), torch_utp)

    def f(t):
        return (function(A + t * E) * G).sum()

    for mode in modes:
        f = mode(f)
    expected = (torch_utp.derivatives(series)[-1] * G).sum()
    torch.testing.assert_close(f(A.new_zeros(()).requires_grad_()), expected, rtol=1e-10, atol=0)


@each
def test_gradients_of_a_series(function):
    A, options = tied().requires_grad_(), {"fast_mode": True, "check_undefined_grad": False}
    assert gradcheck(lambda X: function(X, torch_utp), A, **options)


@pytest.mark.parametrize(
    ("name", "dtype"), [("funm", torch.complex128), ("svd_funm", torch.float64)]
)
def test_gradients_of_a_complex_function_with_parameters(name, dtype):
    A = line([1, 1, 2], 1, dtype, (4, 3) if name == "svd_funm" else None)[0]
    inputs = [X.requires_grad_() for X in (A, torch.tensor(0.3, dtype=dtype) + 0.5)]

    def function(A, c):
        A = (A + A.mH) / 2 if name == "funm" else A
        return getattr(linalg, name)(A, lambda w: torch.exp(1j * c * w))

    options = {"fast_mode": True, "check_undefined_grad": False}
    assert gradcheck(function, inputs, check_batched_grad=True, **options)
    assert gradgradcheck(function, inputs, **options)


@each
def test_vmap(function):
    A, E = batch(2)
    series = function(torch.stack([A, E]), torch_utp)
    close = torch.testing.assert_close
    close(vmap(lambda X: function(X, torch_utp), 1, 1)(torch.stack([A, E])), series)
    close(vmap(lambda X, Y: jvp(function, (X,), (Y,))[1])(A, E), series[1])
    close(torch.einsum("bijkl,bkl->bij", vmap(jacrev(function))(A), E), series[1])
    A = A.movedim(0, 1).requires_grad_()
    (gradient,) = torch.autograd.grad(vmap(function, 1)(A), A, series[1])
    close((gradient.movedim(1, 0) * E).sum(), series[1].square().sum())


@each
def test_jet_dual_numbers_and_checkpoints(function):
    A = batch(3)
    expected = function(A, torch_utp)
    torch.testing.assert_close(torch_utp.jet(function, A), expected)
    with forward_ad.dual_level():
        slope = forward_ad.unpack_dual(function(forward_ad.make_dual(A[0], A[1]))).tangent
    torch.testing.assert_close(slope, expected[1])
    X = A[0].requires_grad_()
    checkpoint(function, X, use_reentrant=False).backward(slope)
    torch.testing.assert_close((X.grad * A[1]).sum(), slope.square().sum())
    with torch.inference_mode():
        torch.testing.assert_close(function(A.detach(), torch_utp), expected)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's own, at a break in the graph
@pytest.mark.parametrize("name", ["funm", "low_rank", "nearest_rotation"])
def test_compile(name):
    function, A = FUNCTIONS[name], batch(1)[0].requires_grad_()
    compiled = torch.compile(function, backend="aot_eager", fullgraph=name != "funm")
    G = torch.randn_like(A)
    actual, expected = (torch.autograd.grad(f(A), A, G) for f in (compiled, function))
    torch.testing.assert_close(actual, expected)


@pytest.mark.parametrize("name", ["funm", "svd_funm"])
def test_a_traced_graph_keeps_its_gradient(name):
    class Model(torch.nn.Module):
        def forward(self, A):
            return FUNCTIONS[name](A)

    A, G = line([3, 2, 1], 2)
    graph = torch.export.export(Model(), (A,)).module() if name == "funm" else make_fx(Model())(A)
    A.requires_grad_()
    actual, expected = ((f(A), *torch.autograd.grad(f(A), A, G)) for f in (graph, Model()))
    torch.testing.assert_close(actual, expected)


# Parameters of f


def heat(A, c):
    return linalg.funm(A, lambda w: torch.exp(c * w))


def test_mixed_derivatives_in_the_matrix_and_a_parameter():
    (A, E), x = tied(), torch.tensor([0.0, 0.7], dtype=torch.float64)

    def ours(x):
        return heat(A + x[0] * E, x[1])[0, 1]

    def theirs(x):
        return torch.matrix_exp(x[1] * (A + x[0] * E))[0, 1]

    expected = jacrev(jacrev(grad(theirs)))(x)
    torch.testing.assert_close(jacrev(jacfwd(grad(ours)))(x), expected)
    torch.testing.assert_close(torch_utp.derivative_tensor(ours, x, 3), expected)


@pytest.mark.parametrize("name", ["funm", "svd_funm"])
def test_jet_in_a_parameter_alone(name):
    A, c = tied()[0], torch.tensor(0.7, dtype=torch.float64)
    actual = torch_utp.derivative(
        lambda c: getattr(linalg, name)(A, lambda w: torch.sinh(c * w)), c, order=2
    )
    torch.testing.assert_close(actual, A @ A @ (linalg.expm(c * A) - linalg.expm(-c * A)) / 2)


def test_a_parameter_that_hides_its_term():
    A, c = line([1e-3, 1e-3, 1], 3), torch.zeros((), dtype=torch.float64)
    slope = jacfwd(lambda c: torch_utp.funm(A, lambda w: w + c * w.log()))(c)
    assert distance(slope, torch_utp.logm(A)) < 1e-10


def test_parameters_for_each_item():
    A, c = batch(3), torch.tensor([[0.5], [-1], [2]], dtype=torch.float64)
    A = (A + A.mT) / 2
    expected = torch_utp.expm(c.unsqueeze(-1) * A)
    torch.testing.assert_close(torch_utp.funm(A, lambda w: torch.exp(c * w)), expected)
    mapped = vmap(lambda A, c: torch_utp.funm(A, lambda w: torch.exp(c * w)), (1, 0), 1)
    torch.testing.assert_close(mapped(A, c), expected)
    A, c = A[0, 0].requires_grad_(), c.requires_grad_()
    results = vmap(heat, (None, 0))(A, c), torch.matrix_exp(c.unsqueeze(-1) * (A + A.mT) / 2)
    torch.testing.assert_close(*(torch.autograd.grad(F.square().sum(), (A, c)) for F in results))


class Spectral(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(
            torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1)
        )

    def f(self, w):
        return self.net(w.reshape(-1, 1)).view(w.shape)

    def forward(self, A, by_hand=False):
        if not by_hand:
            return linalg.funm(A, self.f)
        w, V = torch.linalg.eigh(A)
        return V * self.f(w).unsqueeze(-2) @ V.mT


def test_a_float32_network_with_a_gradient_penalty():
    model, A = Spectral(), line([-1, 0.5, 2], 1)[0].float().requires_grad_()
    # Other parameters than the module holds when the derivatives are taken.
    weights = {
        name: torch.randn_like(X, requires_grad=True) for name, X in model.named_parameters()
    }

    def gradients(by_hand):
        loss = functional_call(model, weights, (A, by_hand))[0].square().sum()
        first = torch.autograd.grad(loss, [A, *weights.values()], retain_graph=True)
        (slope,) = torch.autograd.grad(loss, A, create_graph=True)
        return first, torch.autograd.grad(slope.square().sum(), [*weights.values()])

    torch.testing.assert_close(gradients(False), gradients(True), rtol=1e-4, atol=1e-4)


def test_a_variable_that_is_rebound_before_the_backward_pass():
    A, total = torch.zeros(2, 2, requires_grad=True), 0
    for c in (1, 2):
        total = total + linalg.funm(A, lambda w: torch.exp(c * w)).trace()  # noqa: B023
    total.backward()
    torch.testing.assert_close(A.grad, 3 * torch.eye(2))
