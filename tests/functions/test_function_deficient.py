"""Roots, powers and polar factors of singular matrices, and of those that only look singular."""

import functools

import mpmath as mp
import pytest
import torch
from function_references import adjoint, coefficients, error, spectral, symmetric, unitary
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jvp, vmap
from torch.fx.experimental.proxy_tensor import make_fx
from torch.linalg import LinAlgError
from torch.testing import assert_close

import torch_utp
from torch_utp import linalg, taylor

both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
POWERS = {"sqrtm": 0.5, "powm(0.3)": 0.3, "powm(1.5)": 1.5, "powm(3.5)": 3.5}
NAMES = [*POWERS, "polar.U", "polar.P"]
every_function = pytest.mark.parametrize("name", NAMES)
every_rule = pytest.mark.parametrize("name", ["sqrtm", "powm(1.5)", "polar.U", "polar.P"])


def call(name, A, api=torch_utp):
    if name in POWERS:
        return api.sqrtm(A) if name == "sqrtm" else api.powm(A, POWERS[name])
    return getattr(api.polar(A), name[-1])


def of_factor(name, X, api=linalg):
    """The function at a matrix whose rank is the number of columns of X."""
    multiply = torch.matmul if api is linalg else torch_utp.matmul
    A = multiply(X, X.mH)
    return call(name, A if name in POWERS else A[..., :3] * torch.tensor([1, -2, 3]), api)


def reference(name, X):
    """`of_factor` in mpmath."""

    def power(A, p):
        return spectral(lambda i, x: x ** mp.mpf(p) if i >= A.rows - X.cols else 0)(A)

    if name in POWERS:
        return power(X * adjoint(X), POWERS[name])
    A = (X * adjoint(X))[:, :3] * mp.diag([1, -2, 3])
    return A * power(adjoint(A) * A, -0.5) if name == "polar.U" else power(adjoint(A) * A, 0.5)


def factor(D, rows, values, dtype=torch.float64):
    X = torch.randn(D, rows, len(values), dtype=dtype) / 4
    X[0] = torch.cat([unitary(3, len(values), dtype), X[0, 3:]]) * torch.tensor(values)
    return X


def by_hand(A, f):
    w, V = torch.linalg.eigh(A)
    return V * f(w).unsqueeze(-2) @ V.mH


def distance(actual, expected):
    return torch.linalg.matrix_norm(actual - expected) / torch.linalg.matrix_norm(expected)


def with_gradient(function, X, G):
    X = X.clone().requires_grad_()
    F = function(X)
    return F.detach(), torch.autograd.grad(F, X, G.to(F))[0]


@both_precisions
def test_root_of_an_outer_product(dtype):
    def entry(t):
        v = torch.stack([3 + t, 4 + 0 * t])
        return linalg.sqrtm(v.outer(v))[0, 0]

    t, expected = torch.zeros((), dtype=dtype), torch.tensor([1.8, 0.984], dtype=dtype)
    assert_close(torch.stack(with_gradient(entry, t, t + 1)), expected)
    assert_close(torch.stack(jvp(entry, (t,), (t + 1,))), expected)
    assert_close(torch_utp.jet(entry, taylor(t, t + 1)), expected)


@both_precisions
def test_polar_factor_of_low_rank(dtype):
    A = torch.tensor([[3, 0], [4, 0], [0, 0]], dtype=dtype)
    assert_close(tuple(linalg.polar(A)), (A / 5, A.new_tensor([[5, 0], [0, 0]])))
    assert_close(tuple(linalg.polar(A.mT)), (A.mT / 5, A @ A.mT / 5))


@pytest.mark.parametrize(("samples", "N"), [(16, 64), (32, 256)])
def test_whitening_with_few_samples(samples, N):
    X = torch.randn(3, samples, N)
    A = X.mT @ X / samples + 1e-5 * torch.eye(N)
    for function, f in [(linalg.invsqrtm, torch.rsqrt), (linalg.logm, torch.log)]:
        assert distance(function(A), by_hand(A.double(), f)).max() < 1e-5
    assert distance(linalg.sqrtm(A), by_hand(A.double(), torch.sqrt)).max() < 1e-6
    white = X @ linalg.invsqrtm(A)
    assert distance(white @ white.mT / samples, torch.eye(samples)).max() < 1e-3


@every_function
@pytest.mark.parametrize(
    ("rows", "values", "dtype"),
    [
        (3, [1.0], torch.float64),
        (4, [1.0, 1.0], torch.float64),
        (3, [1.0, 0.5], torch.complex128),
        (3, [1.0, 0.5], torch.float32),
    ],
)
def test_coefficients(name, rows, values, dtype):
    X = factor(4, rows, values, dtype)
    expected = coefficients(functools.partial(reference, name), X)
    assert error(of_factor(name, X, torch_utp), expected) < 300 * torch.finfo(dtype).eps


@every_function
def test_coefficients_beside_a_small_value(name):
    X = factor(4, 3, [1.0, 1e-3])
    expected = coefficients(functools.partial(reference, name), X)
    assert error(of_factor(name, X, torch_utp), expected) < 1e-8


@pytest.mark.parametrize(
    ("name", "D", "rows", "dtype"),
    [
        ("sqrtm", 2, 3, torch.float64),
        ("powm(1.5)", 1, 3, torch.float64),
        ("polar.U", 1, 3, torch.complex128),
        ("polar.U", 2, 4, torch.float64),
        ("polar.P", 2, 3, torch.float64),
    ],
)
def test_gradcheck_with_ranks_that_differ(name, D, rows, dtype):
    X = torch.stack([factor(D, rows, [1.0, 1.0, 2.0], dtype) for _ in range(4)], 1)
    columns = torch.arange(3) < torch.arange(4).view(4, 1, 1)

    def function(X):
        return of_factor(name, X * columns, torch_utp)

    assert gradcheck(function, X.requires_grad_(), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, X, check_fwd_over_rev=True, fast_mode=True)
    items = [of_factor(name, X[:, rank, :, :rank], torch_utp) for rank in range(4)]
    assert_close(function(X), torch.stack(items, 1))


@every_rule
def test_third_order_mixes(name):
    X = factor(2, 3, [1.0, 1.0], torch.complex128)
    expected = coefficients(functools.partial(reference, name), taylor(*X, order=3))[3]
    G, t = torch.randn_like(expected), torch.zeros((), dtype=torch.float64)

    def forward(f):
        return lambda t: jvp(f, (t,), (torch.ones_like(t),))[1]

    def loss(t):
        return (G * of_factor(name, X[0] + t * X[1])).sum().real

    for nested in (grad(forward(grad(loss))), forward(forward(grad(loss)))):
        assert_close(nested(t), 6 * (G * expected).sum().real, atol=0, rtol=1e-11)
    assert_close(torch_utp.derivative(loss, t, order=3), 6 * (G * expected).sum().real)


@pytest.mark.parametrize("name", ["sqrtm", "polar.U"])
def test_programs_traced_at_full_rank_hold_at_any(name):
    full, G = torch.randn(4, 3, 3, dtype=torch.float64), torch.randn(3, 3, dtype=torch.float64)
    X = full * (torch.arange(3) < torch.arange(4).view(4, 1, 1))
    function = functools.partial(of_factor, name)
    expected = with_gradient(function, X, G.expand_as(X))
    gradient = vmap(grad(lambda X: (G * function(X)).sum()))
    assert_close(gradient(X), expected[1])
    assert_close(make_fx(gradient)(full)(X), expected[1])
    torch.compiler.reset()
    compiled = torch.compile(function, fullgraph=True, backend="aot_eager")
    with_gradient(compiled, full, G.expand_as(X))
    assert_close(with_gradient(compiled, X, G.expand_as(X)), expected)


@every_function
@both_precisions
@pytest.mark.parametrize("order", [1, 2])
def test_a_series_that_leaves_its_rank(name, dtype, order):
    X = torch.stack([factor(3, 3, [1.0, 2.0], dtype) for _ in range(3)], 1)
    A = torch_utp.matmul(X, X.mT)
    A[order, 1] += 0.01 * torch.eye(3)
    with pytest.raises(LinAlgError, match=f"rank changes.*item 1: .* coefficient {order} raises"):
        call(name, A)


@pytest.mark.parametrize("name", POWERS)
@pytest.mark.parametrize(("dtype", "value"), [(torch.float32, -1e-5), (torch.float64, -1e-13)])
def test_a_clearly_negative_eigenvalue(name, dtype, value):
    Q = unitary(3, 3, dtype)
    A = Q * torch.tensor([[[0, 0, 1]], [[value, 0, 1]]], dtype=dtype) @ Q.mT
    with pytest.raises(LinAlgError, match="batch item 1: it has a negative eigenvalue"):
        call(name, A, linalg)


@every_function
@pytest.mark.parametrize("D", [1, 3])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_scales_and_bad_neighbours(name, D, scale):
    X = factor(D, 3, [1.0, 2.0])
    A, degree = torch_utp.matmul(X, X.mT), POWERS.get(name, int(name == "polar.P"))
    F = call(name, torch.stack([scale * A, torch.nan * A, 0 * A], 1))
    assert error(F[:, 0] / scale**degree, call(name, A)) < 1e-12
    assert F[:, 1].isnan().all() and not F[:, 2].any()


def root_of_gram(X):
    U, s, _ = torch.linalg.svd(X, full_matrices=False)
    return U * s.unsqueeze(-2) @ U.mT


@pytest.mark.parametrize("N", [3, 8, 16])
def test_a_typical_batch_of_gram_matrices(N):
    X, G = torch.randn(2, 1000, N, N)
    X[0, :, 0] *= 1e-5
    expected = with_gradient(root_of_gram, X.double(), G)
    S, gradient = with_gradient(lambda X: linalg.sqrtm(X @ X.mT), X, G)
    assert distance(S, expected[0]).max() < 3e-4
    # A singular value that squaring has lost takes only its own term out of the gradient.
    U, s, Vh = torch.linalg.svd(X.double())
    u, v, ratio = U[..., -1:], Vh[..., -1:, :], s[:, -1] / s[:, 0]
    term = (u.mT @ G.double() @ u) * (u @ v)
    errors = distance(gradient, expected[1])
    assert errors[ratio > 3e-3].max() < 2e-3
    assert (errors < 1.1 * distance(expected[1] - term, expected[1]) + 2e-3).all()
    assert (errors > 0.05).sum() < 10


@pytest.mark.parametrize(("N", "rank", "count"), [(3, 2, 1000), (8, 3, 1000), (64, 15, 10)])
@both_precisions
def test_noise_counts_as_zero(N, rank, count, dtype, backend):
    X, G = torch.randn(count, N, rank, dtype=dtype), torch.randn(count, N, N)
    expected, eps = with_gradient(root_of_gram, X.double(), G), torch.finfo(dtype).eps
    S, gradient = with_gradient(lambda X: linalg.sqrtm(X @ X.mT), X, G)
    assert distance(S, expected[0]).max() < 100 * eps
    assert distance(gradient, expected[1]).max() < 5000 * eps
    U = linalg.polar(X @ torch.randn_like(X).mT).U
    assert_close(U.square().sum((-2, -1)), U.new_full([count], rank))


def test_noise_that_cancellation_has_left():
    Q = torch.linalg.qr(torch.randn(200, 8, 4)).Q
    P = torch.eye(8) - Q @ Q.mT
    assert_close(linalg.polar(P).U, P)
    assert distance(linalg.sqrtm(P), P).max() < 1e-3


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_noise_of_half_precision(dtype):
    X = torch.randn(20, 8, 3)
    S = linalg.sqrtm((X @ X.mT).to(dtype))
    assert distance(S, root_of_gram(X)).max() < 4 * torch.finfo(dtype).eps


@pytest.mark.parametrize(("dtype", "span"), [(torch.float32, 10), (torch.float64, 20)])
def test_graded_matrices_keep_their_small_values(dtype, span):
    X, scales = torch.randn(5, 20, dtype=dtype), torch.logspace(0, -span, 5, dtype=dtype)
    bound = 100 * torch.finfo(dtype).eps
    for d in (scales, scales.flip(0), scales[[2, 4, 0, 3, 1]]):
        A = symmetric(X @ X.mT * d * d[:, None])[None]
        with mp.workdps(200):
            w, V = mp.eigh(mp.matrix(A[0].tolist()))
            for p in (0.01, 0.5, -0.5, -1, None):
                F = V * mp.diag([mp.log(x) if p is None else x**p for x in w]) * V.T
                actual = torch_utp.logm(A) if p is None else torch_utp.powm(A, p)
                assert error(actual, torch.tensor([F.tolist()], dtype=torch.float64)) < bound
        assert_close(linalg.polar(-d.diag()).U, -torch.eye(5, dtype=dtype))


@pytest.mark.parametrize(("dtype", "small"), [(torch.float32, 1e-30), (torch.float64, 1e-280)])
def test_series_at_a_huge_condition_number(dtype, small):
    A = torch.tensor([1, small], dtype=dtype).diag()
    slopes = torch_utp.logm(taylor(A, A, order=3))[1:].diagonal(0, -2, -1)
    expected = A.new_tensor([[1], [-1 / 2], [1 / 3]]).expand(3, 2)
    assert error(slopes, expected) < 50 * torch.finfo(dtype).eps


@pytest.mark.parametrize(("N", "span"), [(8, 7), (64, 7), (64, 8)])
def test_decaying_spectra_keep_their_small_values(N, span):
    Q, U = torch.linalg.qr(torch.randn(2, 10, N, N, dtype=torch.float64)).Q
    A = Q * torch.logspace(0, -span, N) @ Q.mT
    for function, f in [(linalg.sqrtm, torch.sqrt), (linalg.logm, torch.log)]:
        assert distance(function(A.float()), by_hand(symmetric(A.float().double()), f)).max() < 1e-3
    left, _, right = torch.linalg.svd((U @ A).float())
    assert_close(linalg.polar((U @ A).float()).U, left @ right, atol=1e-3, rtol=0)
