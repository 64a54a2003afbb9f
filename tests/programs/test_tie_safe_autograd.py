"""The way of `tie_safe` that needs no Taylor arithmetic, and the programs that must not take it."""

import gc
import weakref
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
from torch.linalg import eigh, eigvalsh, svd, svdvals

import torch_utp as utp
from torch_utp import TieWarning, tie_safe
from torch_utp._programs import arrays, safe

hand_exp = partial(by_hand, torch.exp)


@pytest.fixture(params=[torch.float32, torch.float64], autouse=True)
def dtype(request, _float64):
    torch.set_default_dtype(request.param)
    torch.manual_seed(0)
    return request.param


@pytest.fixture
def no_taylor(monkeypatch):
    monkeypatch.setattr(safe, "judge", lambda *_: pytest.fail("it ran on Taylor values"))


def lower(A):
    return A.tril() + A.tril(-1).mT


def old_svd(A):
    U, s, V = A.svd()
    return U * s**3 @ V.mH


def full_svd(A):
    U, s, Vh = svd(A)
    return U[:, : len(s)] * s**3 @ Vh[: len(s)]


def generalized(X):  # one B for a batch
    w, V = utp.linalg.eigh_generalized(B=symmetric(X[0]), A=symmetric(X[1:]))
    return V * w.unsqueeze(-2) @ V.mH


def sandwich(X):
    return (inverse := symmetric(X[0]).inverse()) @ symmetric(X[1:]) @ inverse


def skipping(f):
    return lambda A: f(f(A) / 4 + A @ A) @ f(A / 2)


def overwriting(A):
    B = 2 * A
    Y = hand_exp(B)
    return Y + B.mul_(A)


def side_by_side(f):
    return lambda A: f(sum(f(k * A / 8) for k in range(1, 4)) / 4)


def one_at_rest(f):
    return lambda F: f(torch.stack([F[0], F[1] / 4 + torch.eye(3)]))


class Cubed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, bar):
        return 3 * ctx.saved_tensors[0] ** 2 * bar


tied = partial(with_spectrum, 1, 1, 2)
SMOOTH = {
    "a wide tie": (hand_exp, exp, lambda: with_spectrum(*[1] * 40, 2)),
    "one item": (hand_exp, exp, lambda: torch.stack([with_spectrum(0, 1, 2), tied()])),
    "values": (lambda A: eigvalsh(A).exp().sum(), lambda A: exp(A).trace(), tied),
    "singular values": (
        lambda A: svdvals(A).pow(4).sum(),
        lambda A: (A.T @ A).square().sum(),
        partial(tied, rows=4),
    ),
    "a triangle": (
        partial(hand_exp, eigh=partial(utp.linalg.eigh, UPLO="L")),
        lambda A: exp(lower(A)),
        tied,
    ),
    "torch.svd": (old_svd, cube, partial(with_spectrum, 1, 1, 0, 0, complex=True, rows=4)),
    "full, tall": (full_svd, cube, partial(with_spectrum, 1, 1, 0, 0, rows=6)),
    "full, wide": (full_svd, cube, lambda: with_spectrum(2, 1, 0, rows=5).T),
    "a lone zero": (old_svd, cube, lambda: diag(1.0, 1, 0)),
    "generalized": (
        generalized,
        sandwich,
        lambda: with_spectrum(1, 2, 3, complex=True) * torch.tensor([1, 2, 3]).view(3, 1, 1),
    ),
    "stages": (skipping(hand_exp), skipping(exp), lambda: tied() / 2),
    "layers": (side_by_side(hand_exp), side_by_side(exp), tied),
    "overwriting": (overwriting, lambda A: exp(2 * A) + 2 * A * A, tied),
    "one at rest": (
        one_at_rest(lambda F: (svdvals(F).square() - 1).square().sum()),
        one_at_rest(lambda F: (F.mT @ F - torch.eye(3)).square().sum()),
        lambda: torch.stack([torch.eye(3), torch.randn(3, 3)]),
    ),
    "autocast": (
        torch.autocast("cpu")(lambda A: eigvalsh(A).exp().sum()),
        lambda A: exp(A).trace(),
        tied,
    ),
    "the nuclear norm": (
        lambda A: torch.linalg.matrix_norm(A, "nuc"),
        lambda A: utp.linalg.sqrtm(A.T @ A).trace(),
        tied,
    ),
    "a custom Function": (
        lambda A: Cubed.apply(hand_exp(Cubed.apply(-A))),
        lambda A: exp(-(A**3)) ** 3,
        partial(torch.eye, 3),
    ),
    "a tie that nothing splits": (
        lambda k: eigvalsh(doubled(k))[0],
        lambda k: -(1 + k @ k).sqrt(),
        partial(torch.tensor, [0.3, 0.4]),
    ),
    "nested": (lambda A: tie_safe(hand_exp)(A) @ hand_exp(A), lambda A: exp(2 * A), tied),
}


@pytest.mark.usefixtures("no_taylor")
@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_programs(name):
    f, reference, point = SMOOTH[name]
    check(f, reference, point().requires_grad_())


@pytest.mark.usefixtures("no_taylor")
@pytest.mark.parametrize(
    "name", ["a wide tie", "one item", "torch.svd", "full, tall", "a lone zero"]
)
def test_the_arithmetic_of_large_batches(name, monkeypatch):
    monkeypatch.setattr(arrays, "_SMALL", 0)
    f, reference, point = SMOOTH[name]
    check(f, reference, point())


@pytest.mark.usefixtures("no_taylor")
@pytest.mark.parametrize("name", ["values", "full, tall", "generalized", "stages"])
def test_batches_of_points(name):
    f, reference, point = SMOOTH[name]
    f, x = tie_safe(f), point()
    X, weights = torch.stack([x, x / 2, point()], 1), torch.randn_like(f(x))

    def both(transform):
        close(transform(f, X, weights), transform(reference, double(X), double(weights)))

    both(lambda f, X, weights: vmap(grad(lambda x: (f(x) * weights).real.sum()), 1)(X))
    both(lambda f, X, weights: gradient(vmap(f, 1), X, weights))
    both(lambda f, X, weights: vmap(lambda x: jvp(f, (x,), (x.flip(-1),))[1], 1)(X))
    both(lambda f, X, weights: grad(lambda X: (vmap(f, 1)(X) * weights).real.sum())(X))
    if not x.is_complex():
        both(lambda f, X, _: jacfwd(vmap(f, 1))(X))
        both(lambda f, X, _: vmap(jacrev(vmap(f, 1)))(torch.stack([X, X / 3])))
        both(lambda f, X, _: vmap(jacrev(f), 1)(X))
        both(lambda f, X, _: vmap(vmap(jacfwd(f), 1))(torch.stack([X, X / 3])))


@pytest.mark.usefixtures("no_taylor")
def test_parameters_beside_a_batch_of_points():
    def loss(exp, W, x, k):  # only the second matrix differs between the items
        return (exp(W @ W.T)[k] * exp(W.T @ W * x[0]) @ x).sum()

    def results(f, W, X):
        each = vmap(grad(f), (None, 0, 0))(W, X, rows)
        slopes = vmap(grad(f, 1), (None, 0, 0))(W.requires_grad_(), X, rows)
        return each, slopes, gradient(lambda W: vmap(f, (None, 0, 0))(W, X, rows), W, X[:, 1])

    W, X, rows = tied() / 2, torch.randn(4, 3), torch.randint(3, (4, 1))
    expected = results(partial(loss, exp), double(W).clone(), double(X))
    for pair in zip(results(tie_safe(partial(loss, hand_exp)), W, X), expected, strict=True):
        close(*pair)


def corotated(F):
    U, s, Vh = svd(F)
    return (F - U @ Vh).square().sum() + s.log().sum(-1).square().sum()


def corotated_by_iteration(F):
    R = F
    for _ in range(5):
        R = (R + R.inverse().mT) / 2
    return (F - R).square().sum() + F.logdet().square().sum()


@pytest.mark.usefixtures("no_taylor")
@pytest.mark.parametrize("power", [2, 0.9, 0.7, 0.5, 0.4])
def test_a_gradient_that_is_little_more_than_rounding(power, dtype):
    eps = torch.finfo(dtype).eps
    F = torch.linalg.qr(torch.randn(20, 3, 3)).Q
    F = F * F.det().view(-1, 1, 1) + eps**power * torch.randn(20, 3, 3)
    stiffness = torch.tensor(2.0, requires_grad=True)

    def stretched(F):
        return stiffness * (svdvals(F).square() - 1).square().sum()

    for f, reference in (
        (corotated, corotated_by_iteration),
        (stretched, lambda F: 2 * (F.mT @ F - torch.eye(3)).square().sum()),
    ):
        expected = gradient(reference, double(F), 1)
        for found in gradient(tie_safe(f), F, 1), vmap(grad(tie_safe(f)))(F):
            # The largest second derivative is 32, and torch's SVD is good to 16 roundings.
            assert (found - expected).abs().max() < 32 * 16 * eps


def test_a_rough_item_of_a_batch_warns():
    with pytest.warns(TieWarning, match="no derivative"):
        vmap(grad(tie_safe(lambda A: eigvalsh(A)[0])))(torch.stack([diag(1.0, 2, 3), tied()]))


@pytest.mark.usefixtures("no_taylor")
@pytest.mark.parametrize("name", ["values", "torch.svd", "full, tall", "generalized", "stages"])
def test_transforms_and_forward_mode(name):
    f, reference, point = SMOOTH[name]
    f, x = tie_safe(f), point()
    v, weights = torch.randn_like(x), torch.randn_like(f(x))
    slope = jvp(reference, (double(x),), (double(v),))[1]
    close(jvp(f, (x,), (v,))[1], slope)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(f(forward_ad.make_dual(x, v))).tangent, slope)
    expected = gradient(reference, double(x), double(weights))
    close(grad(lambda x: (f(x) * weights).real.sum())(x), expected)
    if not x.is_complex():
        close(jacfwd(f)(x), jacobian := jacrev(reference)(double(x)))
        close(jacrev(f)(x), jacobian)


@pytest.mark.usefixtures("no_taylor")
def test_each_level_of_a_transform_gets_its_derivative():
    gain, A, v = torch.tensor(0.5, requires_grad=True), tied(), torch.randn(3, 3)
    y, slope = jvp(tie_safe(lambda A: hand_exp(gain * A)), (A,), (v,))
    close(slope, jvp(exp, (A / 2,), (v / 2,))[1])
    close(torch.autograd.grad(y.trace(), gain, retain_graph=True)[0], (A @ exp(A / 2)).trace())
    with pytest.raises(RuntimeError, match="only the first derivative"):
        slope.sum().backward()


def test_each_item_of_a_vmap_keeps_its_random_numbers():
    def slopes(f):
        torch.manual_seed(1)
        noisy = partial(jvp, f, (torch.eye(3),))
        return torch.func.vmap(lambda v: noisy((v,))[1], randomness="different")(
            torch.ones(2, 3, 3)
        )

    expected = slopes(lambda A: exp(A) * torch.rand(3, 3))
    close(slopes(tie_safe(lambda A: hand_exp(A) * torch.rand(3, 3))), expected)


@pytest.mark.usefixtures("no_taylor")
def test_a_steep_function_of_a_narrow_cluster(dtype):
    half = torch.finfo(dtype).eps ** 0.5
    A = with_spectrum(*(0.03 + 3 * half * torch.rand(12)).tolist(), 1)
    check(partial(by_hand, torch.log), lambda A: utp.linalg.logm(symmetric(A)), A, 2 * half)


@pytest.mark.usefixtures("no_taylor")
@pytest.mark.parametrize("spectrum", ["decaying", "a ridge"])
def test_small_values(spectrum, dtype):
    least = torch.finfo(dtype).eps ** 0.55 if spectrum == "decaying" else 1e-3
    values = (
        torch.linspace(1, 0, 12) if spectrum == "decaying" else torch.tensor([1] * 8 + [0.5, 0])
    )
    A = with_spectrum(*(least**values).tolist())
    near = 4 * torch.finfo(dtype).eps ** 0.5
    for steep, reference in (
        (partial(by_hand, torch.reciprocal), lambda A: symmetric(A).inverse()),
        (partial(on_singular_values, torch.reciprocal), lambda A: A.inverse().T),
    ):
        check(steep, reference, A, 20 * torch.finfo(dtype).eps / least)
    check(hand_exp, exp, A, near)
    check(partial(by_hand, lambda w: w.exp() - 1), exp, A, near)


def rayleigh(A):
    V = eigh(A).eigenvectors
    return V * (V.T @ symmetric(A) @ V).diagonal().exp() @ V.T


class Square(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.x = x.detach()  # so its second derivative is silently zero
        return x * x

    @staticmethod
    def backward(ctx, bar):
        return 2 * ctx.x * bar


def test_a_function_with_a_graph_of_its_own_is_not_swept():
    gain = torch.tensor(2.0, requires_grad=True)

    class Recomputed(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.x = x.detach()
            return x * gain

        @staticmethod
        def backward(ctx, bar):
            with torch.enable_grad():
                ((x := ctx.x.clone().requires_grad_()) * gain).backward(bar)
            return x.grad

    with pytest.raises(NotImplementedError, match="Give it a rule"):
        gradient(tie_safe(lambda A: hand_exp(Recomputed.apply(A / 2))), tied(), 1)
    assert gain.grad is None


def test_programs_that_autograd_alone_gets_wrong():
    check(rayleigh, exp, tied())
    check(partial(by_hand, Square.apply), lambda A: symmetric(A) @ symmetric(A), tied())
    check(lambda A: hand_exp(Square.apply(A)), lambda A: exp(A * A), torch.eye(3))
    gain = torch.tensor(3.0, requires_grad=True)
    tie_safe(lambda A: hand_exp(A * Square.apply(gain) / 9))(A := tied()).trace().backward()
    close(gain.grad, 2 / 3 * (A @ exp(A)).trace())


class Noisy(torch.nn.Module):
    def __init__(self, exp):
        super().__init__()
        self.exp, self.W, self.scale = exp, torch.nn.Parameter(torch.zeros(3, 3)), 2
        self.norm = torch.nn.BatchNorm1d(3, affine=False)

    def forward(self, x):
        return torch.dropout(self.norm(x @ self.exp(self.W)), 0.5, True) * self.scale + x


def test_a_backward_pass_that_must_repeat_the_calls_sees_those_of_the_forward_pass():
    A, x, weights, found = tied(), torch.randn(8, 3), torch.randn(8, 3), []
    for net in tie_safe(Noisy(rayleigh)), Noisy(exp):
        torch.manual_seed(1)
        W, data = A.clone().requires_grad_(), x.clone()
        y = functional_call(net, {"W": W}, data)
        getattr(net, "__wrapped__", net).scale = 5
        net(x)
        (y * weights).sum().backward()
        found.append((W.grad, net.state_dict(), torch.get_rng_state()))
    close(found[0][0], found[1][0])
    torch.testing.assert_close(found[0][1:], found[1][1:])

    shift = torch.ones(3, 3)
    y = tie_safe(lambda A: rayleigh(A + shift - 1))(W := A.clone().requires_grad_())
    shift.zero_()
    y[0, 1].backward()
    close(W.grad, gradient(lambda A: exp(A)[0, 1], A, 1))


@pytest.mark.parametrize("f", [hand_exp, rayleigh])
def test_a_backward_pass_in_inference_mode(f):
    y = tie_safe(f)(A := tied().requires_grad_())
    with torch.inference_mode():
        (found,) = torch.autograd.grad(y, A, weights := torch.randn(3, 3))
    close(found, gradient(exp, A, weights.clone()))


def test_calls_that_cannot_be_repeated_raise():
    table = torch.ones(3).numpy()

    def f(A):
        table[:] = 1
        B = A * (factors := torch.from_numpy(table))
        table[:] = 2  # no mode sees this
        return rayleigh(B.detach() + A - A.detach()) * factors.clone()

    y = tie_safe(f)(tied().requires_grad_())
    with pytest.raises(RuntimeError, match="another result"):
        y[0, 1].backward()


def test_a_cotangent_vouches_only_for_a_continuous_result():
    w, V = tie_safe(eigh)(A := diag(1.0, 1, 4).requires_grad_())
    with pytest.warns(TieWarning, match="no derivative"):
        (V * (w.log() + 1e-20) @ V.T)[0, 1].backward()
    tie_safe(eigvalsh)(A := A.detach().requires_grad_()).exp().sum().backward()
    close(A.grad, exp(A.detach()))


def phase_cubed(A):
    U, s, Vh = svd(A)
    return s * (U @ Vh).real ** 3


def turned(A):
    """Rounding parts the ties."""
    Q = torch.linalg.qr(torch.arange(9.0).view(3, 3).cos() + torch.eye(3)).Q
    return Q @ A @ Q.T


ROUGH = {
    "the greatest": (lambda A: eigvalsh(A).amax(), 3),
    "a kink at the tie": (partial(by_hand, lambda w: (w - 1).relu()), 3),
    "a flat entry": (lambda A: eigh(A)[1][0, 1] ** 4 + A.trace(), 3),
    "a kinked entry": (lambda A: eigh(A)[1][0, 1].abs() + A.trace(), 3),
    "one of many values": (lambda A: hand_exp(A).trace() / 3 + eigvalsh(A)[0], 12),
    "one of a wide tie": (lambda A: eigvalsh(A)[20], 64),
    "the phase of a zero": (lambda A: phase_cubed(A[:1, 1:] + 1j * A[1, 0]), 2),
    "a small result": (lambda A: (1e6 * hand_exp(A), eigvalsh(A)[0]), 3),
    "a cone": (lambda A: (w := eigvalsh(turned(A))).sub(w.mean()).norm(), 3),
    "a cone by a root": (lambda A: (w := eigvalsh(A)).sub(w.mean()).square().sum().sqrt(), 3),
    "a kink at a minimum": (lambda A: (w := eigvalsh(A)).log().square().sum() + w[0] / 50, 3),
    "a tie that one input splits": (lambda A: eigvalsh(A[0, 1] * (1 - torch.eye(2)))[0], 2),
    "the same in a wide tie": (
        lambda A: eigvalsh(symmetric(A * unit(64, 5, 20)))[0] + A[5, 20],
        64,
    ),
    "the spectral norm": (lambda A: torch.linalg.matrix_norm(A, 2), 3),
    "the same by norm": (lambda A: torch.linalg.norm(A, ord=-2), 3),
    "the condition number": (torch.linalg.cond, 3),
    "the nuclear norm at a zero": (lambda A: (A - diag(0, 1, 1)).norm("nuc"), 3),
    "the least singular value": (lambda A: svdvals(A).min(), 3),
    "a vanishing value": (lambda A: svdvals(A[:, :2] * torch.tensor([1, 0]) + A[0, 2]).sum(), 3),
    "a vector of a zero": (
        lambda A: on_singular_values(torch.ones_like, A[:, :2] - diag(0, 1, 0)[:, :2]) + A[0, 0],
        3,
    ),
}


@pytest.mark.parametrize("name", ROUGH)
def test_rough_programs_warn(name):
    f, N = ROUGH[name]
    result = tie_safe(f)(torch.eye(N, requires_grad=True))
    with pytest.warns(TieWarning, match="no derivative"):
        (result[-1] if isinstance(result, tuple) else result).sum().backward()


def test_a_faint_pole_beside_a_tie_is_kept(dtype):
    gap = torch.finfo(dtype).eps ** 0.55

    def f(A):
        V = eigh(A).eigenvectors
        return A[2, 2] + gap * V[0, 0] * V[1, 0]

    close(gradient(tie_safe(f), diag(0, gap, 1), 1)[1, 0], -0.5)


@pytest.mark.usefixtures("no_taylor")
def test_a_harmless_near_tie_keeps_higher_derivatives(dtype):
    def top(A):
        return eigvalsh(symmetric(A))[-1]

    A = with_spectrum(0, torch.finfo(dtype).eps ** 0.55, 1)
    hessian = torch.autograd.functional.hessian
    close(hessian(tie_safe(top), A), hessian(top, double(A)))


@pytest.mark.usefixtures("no_taylor")
def test_batches_of_cotangents():
    A, jacobian = tied() / 2, torch.autograd.functional.jacobian
    f, expected = tie_safe(skipping(hand_exp)), jacobian(skipping(exp), double(A))
    close(jacobian(f, A, vectorize=True), expected)
    pull = partial(torch.autograd.grad, f(A.requires_grad_()), A)
    close(torch.func.vmap(pull)(torch.eye(9).view(9, 3, 3))[0], expected.flatten(0, 1))
    B = with_spectrum(1, 1, 0, rows=4)
    close(jacobian(tie_safe(old_svd), B, vectorize=True), jacobian(cube, double(B)))


@pytest.mark.usefixtures("no_taylor")
def test_the_callers_graph_sees_one_pass():
    A, unused, seen = tied().requires_grad_(), torch.ones(2, requires_grad=True), []
    B = A.clone()
    B.retain_grad()
    A.register_hook(seen.append)
    first, second, _ = tie_safe(lambda B: (hand_exp(B), hand_exp(-B), unused.sum()))(B)
    assert seen == [] and B.grad is None
    first.mul_(2)[0, 1].backward()
    second[0, 1].backward()
    assert len(seen) == 2 and unused.grad is None
    expected = gradient(lambda A: (2 * exp(A) + exp(-A))[0, 1], double(A), 1)
    close(A.grad, expected)
    close(B.grad, expected)


@pytest.mark.usefixtures("no_taylor")
def test_a_checkpoint_keeps_no_graph():
    vectors, gain = [], torch.tensor(0.5, requires_grad=True)

    @tie_safe
    def f(A):
        w, V = eigh(gain * A)
        vectors.append(weakref.ref(V))
        return V * w.exp() @ V.T

    run = partial(torch.utils.checkpoint.checkpoint, use_reentrant=False)
    y = run(lambda A: run(f, A) @ f(A), A := tied().requires_grad_())[0, 1]
    assert all(V() is None for V in vectors)
    y.backward()
    close(A.grad, gradient(lambda A: exp(A)[0, 1], double(A), 1))
    close(gain.grad, 2 * (A @ exp(A))[0, 1].detach())


@pytest.mark.usefixtures("no_taylor")
def test_backward_frees_the_graph():
    vectors = []

    def f(A):
        w, V = eigh(A)
        vectors.append(weakref.ref(V))
        return V * w.exp() @ V.T

    gc.disable()
    try:
        y = tie_safe(f)(tied().requires_grad_()).sum()
        y.backward(retain_graph=True)
        assert any(V() is not None for V in vectors)
        y.backward()
        assert all(V() is None for V in vectors)
    finally:
        gc.enable()
    with pytest.raises(RuntimeError, match="a second time"):
        y.backward()
