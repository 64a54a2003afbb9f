"""First derivatives of the user's own code at ties."""

import copy
from functools import partial

import pytest
import torch
from tie_samples import (
    by_hand,
    check,
    close,
    cube,
    diag,
    double,
    doubled,
    exp,
    gradient,
    on_singular_values,
    symmetric,
    unit,
    with_spectrum,
)
from torch.autograd import forward_ad
from torch.func import functional_call, grad, jacfwd, jacrev, jvp, vmap
from torch.fx.experimental.proxy_tensor import make_fx

import torch_utp as utp
from torch_utp import TieWarning, tie_safe
from torch_utp._programs import safe


@pytest.fixture(params=[torch.float32, torch.float64], autouse=True)
def dtype(request, _float64):
    torch.set_default_dtype(request.param)
    torch.manual_seed(0)
    return request.param


@pytest.fixture(params=["autograd", "taylor"])
def both_ways(request, monkeypatch):
    """Most programs pass the test for autograd alone, and would not reach Taylor arithmetic."""
    if request.param == "taylor":
        monkeypatch.setattr(safe, "replay", lambda *_: None)


def pair(n, i, j):
    return unit(n, i, j) + unit(n, j, i)


def truncated(t):
    U, s, Vh = torch.linalg.svd(diag(2, 1, 1, 0.25) + t * unit(4, 1, 2))
    return (U[:, :3] * s[:3] @ Vh[:3])[1, 2]


def fermi(t):
    H = t * pair(4, 0, 1) - sum(pair(4, i, (i + 1) % 4) for i in range(4))
    return by_hand(lambda w: torch.sigmoid(-w / 0.025), H)[0, 1]


CASES = {
    "clipping": (lambda t: by_hand(torch.relu, diag(1.0, 1, -1) + t * pair(3, 0, 1))[0, 1], 1),
    "Fermi smearing": (fermi, -2.625),
    "Hencky": (
        lambda t: on_singular_values(torch.log, torch.eye(3) + t * unit(3, 0, 1))[0, 1],
        0.5,
    ),
    "truncation": (truncated, 1),
    "zero cotangents": (lambda t: by_hand(torch.log, torch.eye(2) + t * pair(2, 0, 1))[0, 1], 1),
}


@pytest.mark.parametrize("name", CASES)
def test_reported_problems_in_every_mode(name):
    (f, slope), t = CASES[name], torch.tensor(0.0)
    f = tie_safe(f)
    close(gradient(f, t, 1), slope)
    close(grad(f)(t), slope)
    close(jvp(f, (t,), (t + 1,))[1], slope)


@pytest.mark.parametrize("complex", [False, True])
@pytest.mark.parametrize("library", [torch.linalg, utp.linalg])
@pytest.mark.usefixtures("both_ways")
def test_partly_tied_batches(library, complex):
    spectra = (1, 1, 1, 2), (0, 0, 1, 1), (-1, 0.5, 1, 2), (0, 0, 0, 0)
    A = torch.stack([with_spectrum(*w, complex=complex) for w in spectra])
    check(lambda A: by_hand(torch.exp, A, library.eigh), exp, A)
    A = torch.stack([with_spectrum(*map(abs, w), rows=5, complex=complex) for w in spectra])
    for B in (A, A[:, :4] if complex else A.mT):
        check(
            lambda A: on_singular_values(lambda s: s + s**3, A, library.svd),
            lambda A: A + cube(A),
            B,
        )


@pytest.mark.usefixtures("both_ways")
@pytest.mark.filterwarnings("ignore:.*torch.jit")  # forward mode loads scripts
def test_generalized_and_subset():
    def generalized(X):
        w, V = utp.linalg.eigh_generalized(symmetric(X[0]), symmetric(X[1]))
        return V / w @ V.T

    B = with_spectrum(1, 2, 3)
    check(generalized, lambda X: symmetric(X[0]).inverse(), torch.stack([2 * B, B]))
    lowest = partial(utp.linalg.eigh, subset_by_index=(0, 1))
    A = with_spectrum(-1, -1, 2)
    with pytest.warns(TieWarning):  # the pair that is left out is tied with it
        jvp(tie_safe(lambda A: utp.linalg.eigh(A, subset_by_index=(0, 0))[1]), (A,), (A.exp(),))
    check(
        lambda A: by_hand(torch.neg, A, lowest),
        lambda A: (utp.linalg.sqrtm(symmetric(A) @ symmetric(A)) - symmetric(A)) / 2,
        A,
    )


@pytest.mark.usefixtures("both_ways")
def test_forms_with_a_status():
    def without_status(function, count):
        return lambda *args, **kwargs: function(*args, **kwargs)[:count]

    A, linalg = with_spectrum(1, 1, 2), utp.linalg
    check(partial(by_hand, torch.exp, eigh=without_status(linalg.eigh_ex, 2)), exp, A)
    svd = without_status(linalg.svd_ex, 3)
    check(partial(on_singular_values, lambda s: s**3, svd=svd), cube, A)
    for values in linalg.eigvalsh_ex, linalg.svdvals_ex:
        with pytest.warns(TieWarning, match="no derivative"):
            gradient(tie_safe(lambda A, values=values: values(A)[0][1]), A, 1)


@pytest.mark.usefixtures("both_ways")
def test_traced_graphs():
    for f, reference in (
        (lambda A: by_hand(torch.exp, A), exp),
        (lambda A: on_singular_values(lambda s: s**3, A), cube),
    ):
        check(make_fx(f)(with_spectrum(1, 2, 3)), reference, torch.eye(3))


class Scripted(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.W = torch.nn.Parameter(torch.eye(3))

    def forward(self, A):
        w, V = torch.linalg.eigh(self.W @ A @ self.W.T)
        if bool(w.sum() > 0):
            V = V * (w / 2).exp()
        return V @ V.T


@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="no TorchScript")
@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.usefixtures("both_ways")
def test_torchscript():
    module, A = torch.jit.script(Scripted()), with_spectrum(1, 1, 2)
    call = vars(torch.ScriptMethod)["__call__"]
    check(module, exp, A)
    check(module, exp, with_spectrum(1, 2, 3))
    close(grad(lambda A: tie_safe(module)(A)[0, 1])(A), gradient(exp, A, unit(3, 0, 1)))
    module.zero_grad()
    tie_safe(module)(A)[0, 1].backward()
    close(module.W.grad, gradient(lambda W: exp(W @ A @ W.T), torch.eye(3), unit(3, 0, 1)))
    cubed = torch.jit.trace(lambda x: x**3, A)
    check(lambda A: cubed(by_hand(torch.exp, A)), lambda A: exp(A) ** 3, A)
    assert vars(torch.ScriptMethod)["__call__"] is call


@pytest.mark.usefixtures("both_ways")
def test_several_factorizations():
    def chain(A):
        return by_hand(torch.exp, by_hand(torch.sqrt, on_singular_values(lambda s: s * s, A @ A.T)))

    check(chain, lambda A: exp(A @ A.T), torch.eye(3))

    def whitened(X):  # the second matrix turns with the basis of the first tie
        w, V = torch.linalg.eigh(X[1])
        W = V * w.rsqrt()
        w, V = torch.linalg.eigh(W.T @ symmetric(X[0]) @ W)
        return W @ V / w @ (W @ V).T

    X = torch.stack([with_spectrum(1, 1, 3), torch.eye(3)])
    check(whitened, lambda X: symmetric(X[0]).inverse(), X)


@pytest.mark.usefixtures("both_ways")
def test_an_isolated_vector_keeps_its_sign():
    def f(A):
        return torch.linalg.eigh(A).eigenvectors[:, -1] + utp.linalg.logm(A)[0]

    def powered(A):  # the power method
        x = torch.linalg.matrix_power(symmetric(A) / 3, 64) @ top.double()
        return x / x.norm() + utp.linalg.logm(A)[0]

    A = with_spectrum(1, 1, 3)
    top = torch.linalg.eigh(A).eigenvectors[:, -1]
    check(f, powered, A)


def test_parameters_of_a_function_that_funm_calls():
    def f(x, A):
        return utp.linalg.funm(by_hand(torch.square, x[0] * A), lambda w: (x[1] * w).exp())

    A, x = with_spectrum(1, 1, 0.5), torch.tensor([1.0, 0.5])
    check(partial(f, A=A), lambda x: exp(x[1] * x[0] ** 2 * A.double() @ A.double()), x)
    rate = torch.tensor(0.5, requires_grad=True)
    g = tie_safe(lambda A: utp.linalg.funm(by_hand(torch.square, A), lambda w: (rate * w).exp()))
    g(A.requires_grad_()).trace().backward()
    close(rate.grad, (A @ A @ exp(A @ A / 2)).trace().detach())


@pytest.mark.usefixtures("both_ways")
def test_ties_that_nothing_splits():
    k = torch.tensor([0.3, 0.4])
    check(lambda k: torch.linalg.eigvalsh(doubled(k))[0], lambda k: -(1 + k @ k).sqrt(), k)
    check(
        lambda k: by_hand(torch.exp, doubled(k)), lambda k: exp(doubled(k.to(torch.complex128))), k
    )
    x = torch.tensor([1.0, 0.5, -0.5, 0])
    check(lambda x: by_hand(torch.exp, x.outer(x)), lambda x: exp(x.outer(x)), x)


def test_transforms():
    A, v = torch.stack([with_spectrum(1, 1, 2), with_spectrum(0, 1, 2)]), torch.randn(3, 3)
    f = tie_safe(lambda A: by_hand(torch.exp, symmetric(A)))
    expected = vmap(jacrev(exp))(double(A))
    close(jacrev(f)(A[0]), expected[0])
    close(jacfwd(f)(A[0]), expected[0])
    close(vmap(grad(lambda A: f(A)[0, 1]))(A), expected[:, 0, 1])
    close(gradient(vmap(f), A, v), (expected * v[..., None, None]).sum((1, 2)))
    with torch.no_grad(), forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(A[0], v))).tangent
    close(tangent, (expected[0] * v).sum((2, 3)))
    checkpointed = partial(torch.utils.checkpoint.checkpoint, f, use_reentrant=False)
    close(gradient(checkpointed, A[0], unit(3, 0, 1)), expected[0, 0, 1])
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        close(gradient(f, A[0], unit(3, 0, 1)), expected[0, 0, 1])


@pytest.mark.usefixtures("both_ways")
def test_every_gap(dtype):
    half = torch.finfo(dtype).eps ** 0.5
    for gap in torch.logspace(
        -1, -15 if dtype == torch.float64 else -7, 8 if half < 1e-6 else 5
    ).tolist():
        check(lambda A: by_hand(torch.exp, A), exp, with_spectrum(0, gap, 1, 1 + gap / 3), 2 * half)
        A = with_spectrum(1 + gap, 1, gap, rows=4)
        check(
            lambda A: on_singular_values(lambda s: s + s**3, A), lambda A: A + cube(A), A, 2 * half
        )
    check(lambda A: by_hand(torch.exp, A), exp, 1e-4 * half * with_spectrum(1, 2, 3), half)


def test_small_gaps_that_matter_stay_open(dtype):
    gap = torch.finfo(dtype).eps ** 0.6
    A = diag(1, gap, 2 * gap)
    f = tie_safe(lambda t: by_hand(torch.rsqrt, A + t * pair(3, 1, 2))[1, 2])
    close(grad(f)(torch.tensor(0.0)), (2**-0.5 - 1) * gap**-1.5)
    f = tie_safe(lambda t: torch.linalg.eigh(A + t * pair(3, 1, 2))[1][1:, 0].prod())
    close(grad(f)(torch.tensor(0.0)), -1 / gap)


ROUGH = [
    lambda A: torch.linalg.eigvalsh(A)[0],
    lambda A: torch.linalg.eigvalsh(A)[1],
    lambda A: torch.linalg.eigh(A)[1][0, 0] ** 2,
    lambda A: torch.linalg.svdvals(A)[0],
    lambda A: by_hand(lambda w: w * torch.tensor([1, 1, 0]), A)[0, 1],
]


@pytest.mark.parametrize("f", ROUGH)
def test_no_derivative(f):
    with pytest.warns(TieWarning, match="no derivative"):
        gradient(tie_safe(f), torch.eye(3), 1)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("size", [0, 1e-20])
def test_a_minimum_is_told_from_the_tip_of_a_cone(size):
    def deviation(u):
        w = torch.linalg.eigvalsh(torch.eye(3) + symmetric(u))
        return (w - w.mean()).norm()

    u = size * torch.randn(3, 3)
    assert gradient(tie_safe(lambda u: deviation(u) ** 2), u, 1).abs().max() < 1e-5
    with pytest.warns(TieWarning, match="no derivative"):
        gradient(tie_safe(lambda u: 100 + deviation(u)), u, 1)


@pytest.mark.filterwarnings("ignore:.*torch.jit")  # forward mode loads scripts
def test_stationary_points_and_unused_results_are_silent():
    def f(F):
        s = torch.linalg.svdvals(F)
        return {"energy": (s.sum() - F.trace()) + s.log().square().sum(), "values": s, "n": 3}

    assert gradient(lambda F: tie_safe(f)(F)["energy"], torch.eye(3), 1).abs().max() < 1e-5
    with pytest.warns(TieWarning, match="no derivative"):
        jvp(lambda F: tie_safe(f)(F)["values"], (torch.eye(3),), (torch.randn(3, 3),))


class Net(torch.nn.Module):
    def __init__(self, exponential):
        super().__init__()
        self.W, self.gain = torch.nn.Parameter(torch.eye(3)), torch.nn.Parameter(torch.ones(()))
        self.norm, self.drop = torch.nn.BatchNorm1d(3), torch.nn.Dropout()
        self.exponential = exponential

    def forward(self, x):
        self.last = self.exponential(self.gain * self.W @ self.W.T)
        with torch.no_grad():
            scale = self.last.trace()
        return self.drop(self.norm(x @ self.last)) @ self.last / scale * self.gain.item()


@pytest.mark.usefixtures("both_ways")
def test_modules_and_their_state():
    net, plain = Net(partial(by_hand, torch.exp)), Net(exp)
    ours, x, ends = tie_safe(net), torch.randn(8, 3), []
    for module in ours, plain:
        torch.manual_seed(1)
        (module(x) * x).sum().backward()
        ends.append(torch.get_rng_state())
    assert torch.equal(*ends) and type(ours.last) is torch.Tensor
    torch.testing.assert_close(ours.state_dict(), plain.state_dict())
    close(
        torch.cat([p.grad.flatten() for p in ours.parameters()]),
        torch.cat([p.grad.flatten() for p in plain.parameters()]),
    )
    assert not ours.eval().training and not net.training
    parameters = dict(net.named_parameters())
    expected = grad(lambda p: functional_call(plain.eval(), p, x).square().sum())(parameters)
    close(
        grad(lambda p: functional_call(ours, p, x).square().sum())(parameters)["W"], expected["W"]
    )
    del net.last
    twin = copy.deepcopy(ours)
    assert twin.W is not net.W and twin.W is next(twin.parameters())


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo reads it
def test_methods_and_compilation():
    class Decorated(Net):
        forward = tie_safe(Net.forward)

    net, plain, x = Decorated(partial(by_hand, torch.exp)), Net(exp), torch.randn(8, 3)
    net(x), plain(x)
    torch.testing.assert_close(net.state_dict(), plain.state_dict())
    f = tie_safe(partial(by_hand, torch.exp))
    compiled = torch.compile(lambda A: f(2 * A), backend="eager")
    A, weights = torch.eye(2), torch.randn(2, 2)
    close(gradient(compiled, A, weights), gradient(lambda A: exp(2 * A), A, weights))
    inside = tie_safe(torch.compile(partial(by_hand, torch.exp), backend="eager"))
    close(gradient(inside, A, weights), gradient(exp, A, weights))
    close(grad(lambda A: (inside(A) * weights).sum())(A), gradient(exp, A, weights))


def test_higher_derivatives_are_exact_or_raise():
    gain = torch.tensor(1.0, requires_grad=True)
    f = tie_safe(lambda A: by_hand(lambda w: (gain * w).exp(), symmetric(A))[0, 1])
    alone = tie_safe(lambda A: by_hand(torch.exp, A)[0, 1])
    A, v = torch.eye(2, requires_grad=True), torch.randn(2, 2)
    (first,) = torch.autograd.grad(f(A), A, create_graph=True)

    def slope(A):
        with forward_ad.dual_level():
            return forward_ad.unpack_dual(alone(forward_ad.make_dual(A, v))).tangent

    for call in (
        lambda: grad(slope)(A.detach()),
        lambda: torch.autograd.grad(first[0, 1], A, retain_graph=True),
        lambda: torch.autograd.grad(first[0, 1], gain),
        lambda: torch.func.hessian(f)(A),
        lambda: jvp(lambda A: jvp(f, (A,), (v,))[1], (A,), (v,)),
        lambda: grad(lambda A: jvp(f, (A,), (v,))[1])(A),
    ):
        with pytest.raises(RuntimeError, match="only the first derivative"):
            call()
    reference, apart = torch.func.hessian(lambda A: exp(A)[0, 1]), with_spectrum(0, 1)
    close(torch.func.hessian(f)(apart), reference(apart))
    close(utp.hessian(f, A.detach()), reference(A))


def test_one_run_without_a_tie_and_errors():
    runs = []
    gradient(tie_safe(lambda A: runs.append(1) or by_hand(torch.exp, A)), with_spectrum(1, 2), 1)
    assert len(runs) == 1
    with pytest.raises(TypeError, match="function or a module"):
        tie_safe(torch.eye(2))
    A = torch.eye(2, requires_grad=True)
    with pytest.raises(RuntimeError, match="written to an argument"):
        tie_safe(lambda A: by_hand(torch.exp, A.mul_(2)))(A.clone())
    with pytest.raises(TypeError, match="inside a Normal"):
        tie_safe(lambda A: torch.distributions.Normal(by_hand(torch.exp, A), 1))(A)
