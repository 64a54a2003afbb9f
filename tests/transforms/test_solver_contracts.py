"""What holds for every solver: transforms, odd batches, scales and bad arguments."""

import functools

import pytest
import torch
from solver_oracles import C128, F64, check_gradients, close, identity, randn
from torch.func import grad, jvp, vmap

import torch_utp as utp


def symmetric(A):
    return A[..., :3] + A[..., :3].mH


def other(A):
    return symmetric(A[..., 1:] * 0.2) + symmetric(A) * 0.5


# Each takes a module and 3×4 matrices, and has the power of the scale of A in each of its results.
CALLS = {
    "solve": (lambda m, A: m.solve(A[..., :3], A[..., 2:]), [0]),
    "solve_right": (lambda m, A: m.solve(A[..., :3], A.mT, left=False), [0]),
    "solve_triangular": (lambda m, A: m.solve_triangular(A[..., :3], A, upper=True), [0]),
    "inv": (lambda m, A: m.inv(A[..., :3]), [-1]),
    "cholesky": (lambda m, A: m.cholesky(symmetric(A)), [0.5]),
    "det": (lambda m, A: m.det(A[..., :3]), [None]),
    "slogdet": (lambda m, A: tuple(m.slogdet(A[..., :3])), [0, None]),
    "lstsq": (lambda m, A: m.lstsq(A.mT, A.mT.flip(-2)).solution, [0]),
    "generalized": (lambda m, A: tuple(m.eigh_generalized(symmetric(A), other(A))), [0, -0.5]),
    "svd": (lambda m, A: tuple(m.svd(A)), [0, 1, 0]),
    "svd_square": (lambda m, A: tuple(m.svd(A[..., :3])), [0, 1, 0]),
    "svdvals": (lambda m, A: m.svdvals(A.mT), [1]),
    "qr_pivoted": (lambda m, A: m.qr_pivoted(A)[:2], [0, 1]),
    "null_space": (lambda m, A: m.null_space(A), [0]),
    "pinv": (lambda m, A: m.pinv(A), [-1]),
}
every = pytest.mark.parametrize("name", CALLS)
dtypes = pytest.mark.parametrize("dtype", [F64, C128])


def call(name, A, module=utp):
    result = CALLS[name][0](module, A)
    return result if isinstance(result, tuple) else (result,)


def sample(D, *batch, dtype=F64):
    A = 0.4 * randn(D, *batch, 3, 4, dtype=dtype)
    return A + identity(A) * torch.tensor([[3], [5], [7]])


def total(results):
    """A sum with fixed weights that differ from entry to entry."""
    return sum(
        (X * torch.arange(1.0, X.numel() + 1, dtype=F64).cos().reshape(X.shape)).sum()
        for X in results
    )


@every
@dtypes
def test_first_and_second_derivatives(name, dtype):
    def f(A):
        return torch.cat([X.reshape(-1) for X in call(name, A)])

    check_gradients(f, sample(2, dtype=dtype).requires_grad_())


@pytest.mark.parametrize("name", ["det", "slogdet", "svd"])
@pytest.mark.parametrize("strategy", ["forward-mode", "reverse-mode"])
def test_vectorized_jacobians(name, strategy):
    A, f = sample(2), lambda A: total(call(name, A))
    close(torch.autograd.functional.jacobian(f, A, vectorize=True, strategy=strategy), grad(f)(A))


@every
def test_nested_third_derivatives_match_the_series(name):
    (A, H), modes = sample(2), ("ffr", "rrf", "rfr")[list(CALLS).index(name) % 3]

    def along(f, mode):
        if mode == "f":
            return lambda A: jvp(f, (A,), (H,))[1]
        return lambda A: (grad(f)(A) * H).sum()

    third = functools.reduce(along, modes, lambda A: total(call(name, A, utp.linalg)))
    expected = 6 * total([X[3] for X in call(name, utp.taylor(A, H, order=3))])
    assert expected.abs() > 1e-7
    torch.testing.assert_close(third(A), expected, rtol=1e-9, atol=1e-13)


@every
def test_vmap(name):
    A = sample(2, 3)
    for X, Y in zip(vmap(lambda A: call(name, A), 1, 1)(A), call(name, A), strict=True):
        close(X, Y)
    gradient = grad(lambda A: total(call(name, A)))
    close(vmap(gradient, 1, 1)(A), torch.stack([gradient(X) for X in A.unbind(1)], 1))


def test_compile_with_one_graph():
    def f(A):
        names = [name for name in CALLS if name not in ("solve_right", "svd_square")]
        return [X for name in names for X in call(name, A)]

    A = sample(2).requires_grad_()
    results, expected = torch.compile(f, fullgraph=True, backend="aot_eager")(A), f(A)
    torch.testing.assert_close(results, expected)
    torch.testing.assert_close(*(torch.autograd.grad(total(X), A) for X in (results, expected)))


def test_compiled_code_keeps_errors_and_warnings():
    A = torch.diag_embed(torch.tensor([[1.0, 0], [0, 1]]))
    with pytest.raises(torch.linalg.LinAlgError, match="rank changes"):
        torch.compile(utp.pinv, fullgraph=True, backend="aot_eager")(A)
    values = torch.compile(utp.linalg.svdvals, fullgraph=True, backend="aot_eager")
    with pytest.warns(UserWarning, match="reaches tied"):
        values(torch.eye(2, requires_grad=True))[0].backward()


@every
def test_meta(name):
    A = sample(2, 2)
    if name == "null_space":
        with pytest.raises(ValueError, match="shape depends on values"):
            call(name, A.to("meta"))
    else:
        assert [X.shape for X in call(name, A.to("meta"))] == [X.shape for X in call(name, A)]


@every
@dtypes
@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_scales(name, dtype, scale):
    A = sample(3, dtype=dtype)
    for X, Y, power in zip(call(name, A * scale), call(name, A), CALLS[name][1], strict=True):
        if power is not None:
            close(X, Y * scale**power)


@every
@dtypes
def test_single_precision_and_strides(name, dtype):
    A = sample(3, 2, 2, dtype=dtype)
    single = A.to(torch.complex64 if dtype.is_complex else torch.float32)
    single = single.permute(4, 2, 0, 3, 1).contiguous().permute(2, 4, 1, 3, 0)
    before = single.clone().requires_grad_()
    for X, Y in zip(call(name, single), call(name, A), strict=True):
        assert X.dtype in (torch.float32, torch.complex64)
        close(X, Y, 1e-3)
    assert torch.equal(single, before)


@every
@pytest.mark.parametrize(("D", "order"), [(1, 0), (3, 0), (3, -1)])
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_bad_item_stays_alone(name, D, value, order):
    A = sample(D, 3)
    A[order, 1, 1, 1] = value
    results = call(name, A.requires_grad_())
    for X, Y in zip(results, call(name, A[:, ::2]), strict=True):
        close(X[:, ::2], Y)
    assert not results[-1][order, 1].isfinite().all()
    assert torch.autograd.grad(total(results), A)[0][:, ::2].isfinite().all()


@every
@pytest.mark.parametrize("D", [1, 2])
def test_an_empty_batch(name, D):
    A = sample(D, 2, 0).requires_grad_()
    results = call(name, A)
    assert all(X.shape[:3] == (D, 2, 0) for X in results)
    assert torch.autograd.grad(total(results), A)[0].shape == A.shape


@pytest.mark.parametrize("D", [1, 2])
@pytest.mark.parametrize(("M", "N"), [(0, 0), (0, 2), (2, 0)])
def test_empty_matrices(D, M, N):
    A = randn(D, 3, M, N)
    names = ["svd", "svdvals", "pinv"] + ["inv", "cholesky", "det", "slogdet"] * (M == N)
    for name in names:
        ours, theirs = getattr(utp, name)(A), getattr(torch.linalg, name)(A[0])
        ours, theirs = ((X if isinstance(X, tuple) else (X,)) for X in (ours, theirs))
        for X, Y in zip(ours, theirs, strict=True):
            assert X.shape[1:] == Y.shape
            assert name == "svd" or torch.equal(X[0], Y)
    close(utp.null_space(A), identity(randn(D, 3, N, N)))
    assert utp.qr_pivoted(A).pivots.tolist() == [list(range(N))] * 3
    close(utp.lstsq(A, randn(D, 3, M, 1)).solution, torch.zeros(D, 3, N, 1))


@pytest.mark.parametrize(
    ("error", "message", "action"),
    [
        (ValueError, "must be square", lambda A: utp.det(A[..., :2])),
        (ValueError, "differ in D", lambda A: utp.solve(A, A[:1])),
        (ValueError, "has 3 rows", lambda A: utp.solve(A, A[..., :2, :])),
        (ValueError, "has 3 columns", lambda A: utp.solve(A, A[..., :2], left=False)),
        (ValueError, "cannot hold vectors", lambda A: utp.solve(A, A[..., 0], left=False)),
        (ValueError, "do not broadcast", lambda A: utp.lstsq(A, A[:, :2])),
        (ValueError, "unknown driver", lambda A: utp.lstsq(A, A, driver="qr")),
        (ValueError, "driver cannot be chosen", lambda A: utp.svd(A, driver="gesvd")),
        (ValueError, "below 0.5", lambda A: utp.svd(A, rtol=1)),
        (ValueError, "not negative", lambda A: utp.pinv(A, rtol=-1)),
        (ValueError, "broadcast to the batch", lambda A: utp.pinv(A, atol=torch.ones(2))),
        (ValueError, "another name", lambda A: utp.pinv(A, 0.1, rtol=0.1)),
        (ValueError, "like A", lambda A: utp.eigh_generalized(A, A[..., :2, :2])),
        (TypeError, "float32", lambda A: utp.solve(A, A.float())),
        (TypeError, "int64", lambda A: utp.linalg.inv(A.long())),
    ],
)
def test_bad_arguments(error, message, action):
    with pytest.raises(error, match=message):
        action(sample(2, 4)[..., :3])
