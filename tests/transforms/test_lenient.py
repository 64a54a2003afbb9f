"""The forms that end in _ex: one bad item leaves the others, and the gradient, alone."""

import pytest
import torch

import torch_utp as utp
from torch_utp._linalg import screening

N = 3


def indefinite(A):
    A[0] = -A[0]


def singular(A):
    A[0, 0] = A[0, :, 0] = 0


def not_finite(A):
    A[0, 0, 0] = torch.inf


def huge(A):
    A[0] *= 1e30


def tied(A):
    A[0] = torch.eye(N)


def right(A):
    return torch.ones_like(A[..., :2])


# What spoils an item, and the call of a function of that name.
CALLS = {
    "cholesky": (indefinite, lambda f, A: f(A, upper=True)),
    "inv": (singular, lambda f, A: f(A)),
    "slogdet": (singular, lambda f, A: f(A)),
    "solve": (singular, lambda f, A: f(A, right(A)[..., 0])),
    "solve_triangular": (singular, lambda f, A: f(A, right(A), upper=False)),
    "eigh_generalized": (indefinite, lambda f, A: f(A.flip(-1, -2), A)),
    "svd": (not_finite, lambda f, A: f(A[..., :2])),
    "svdvals": (not_finite, lambda f, A: f(A)),
    "sqrtm": (indefinite, lambda f, A: f(A)),
    "invsqrtm": (singular, lambda f, A: f(A)),
    "logm": (indefinite, lambda f, A: f(A, hermitian=False)),
    "powm": (indefinite, lambda f, A: f(A, 0.3)),
    "expm": (huge, lambda f, A: f(A)),
    "polar": (singular, lambda f, A: f(A)),
    "spectral_projector": (tied, lambda f, A: f(A, 0, 1)),
    "pinv": (singular, lambda f, A: f(A, rtol=1e-5)),
    "null_space": (singular, lambda f, A: f(torch.cat([A, A], -1))),
    "qr_pivoted": (singular, lambda f, A: f(A)),
    "lstsq": (singular, lambda f, A: f(A, right(A))),
}
# These fail only where the rank changes along a series.
OF_SERIES = ("polar", "pinv", "null_space", "qr_pivoted", "lstsq")


def batch(D, dtype):
    X = torch.randn(D, 2, 3, N, 2 * N, dtype=dtype)
    return X @ X.mT / N + torch.eye(N)


def floats(results):
    results = [results] if isinstance(results, torch.Tensor) else results
    return [X for X in results if X.is_floating_point() and X.numel()]


def check(name, home, A):
    spoil, call = CALLS[name]
    spoil(A[:, 0, 1])
    A[-1, 1, 2, 1, 0] = torch.nan
    good = torch.ones(2, 3, dtype=torch.bool)
    good[0, 1] = good[1, 2] = False
    before, shared = A.clone(), torch.ones((), dtype=A.dtype, requires_grad=True)
    A.requires_grad_()
    lead = (lambda X: X) if home is utp else (lambda X: X[0])
    *results, info = call(getattr(home, f"{name}_ex"), lead(A))
    assert info.dtype == torch.int32 and torch.equal(info == 0, good)
    assert info[1, 2] == 2 and info[0, 1] & (2 if spoil is not_finite else 33)

    expected = floats(call(getattr(utp, name), A[:, good] * shared))
    results = [X if home is utp else X[None] for X in floats(results)]
    assert all(X[:, ~good].isnan().all() for X in results)
    torch.testing.assert_close([X[:, good] for X in results], expected)
    (gradient,) = torch.autograd.grad(sum(X.sin().nansum() for X in results), A)
    (wanted,) = torch.autograd.grad(sum(X.sin().sum() for X in expected), A)
    assert wanted.any() and not gradient[:, ~good].nan_to_num(1).any()
    torch.testing.assert_close(gradient[:, good], wanted[:, good], rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(A, before, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", CALLS)
def test_series(name, dtype):
    check(name, utp, batch(3, dtype))


@pytest.mark.parametrize("name", [name for name in CALLS if name not in OF_SERIES])
def test_ordinary_tensors(name, backend):
    check(name, utp.linalg, batch(1, torch.float32))


@pytest.mark.parametrize(
    "name", ["cholesky", "solve", "solve_triangular", "sqrtm", "expm", "polar"]
)
def test_the_way_of_a_gpu_reads_no_value(name, monkeypatch):
    monkeypatch.setattr(screening, "can_defer", lambda A: True)
    check(name, utp, batch(2, torch.float64))


@pytest.mark.parametrize("name", CALLS)
def test_a_good_batch_has_the_plain_results(name):
    A, call = batch(2, torch.float64), CALLS[name][1]
    *results, info = call(getattr(utp, f"{name}_ex"), A)
    assert info.shape == (2, 3) and not info.any()
    torch.testing.assert_close(floats(results), floats(call(getattr(utp, name), A)), rtol=0, atol=0)


def test_items_that_fail_different_checks():
    A = batch(2, torch.float64)
    indefinite(A[:, 0, 0])
    singular(A[:, 1, 1])
    assert utp.logm_ex(A).info.tolist() == [[1, 0, 0], [0, 1, 0]]


def test_a_right_side_that_is_not_finite_fails_alone():
    A, B = batch(1, torch.float32)[0, 0, 0].requires_grad_(), torch.ones(4, N, 2)
    B[2, 0, 0] = torch.nan
    X, info = utp.linalg.solve_ex(A, B)
    assert info.tolist() == [0, 0, 2, 0]
    assert torch.autograd.grad(X.nansum(), A)[0].isfinite().all()


@pytest.mark.parametrize(
    "transform",
    [torch.func.vmap, lambda f: torch.compile(f, backend="aot_eager", fullgraph=True)],
    ids=["vmap", "compile"],
)
@pytest.mark.parametrize("name", ["cholesky", "powm"])
def test_transforms(transform, name):
    A = batch(1, torch.float64)[0]
    A[1, 0] *= -1

    def f(X):
        return tuple(CALLS[name][1](getattr(utp.linalg, f"{name}_ex"), X))

    torch.testing.assert_close(transform(f)(A), f(A), equal_nan=True)
    assert f(A)[1].tolist() == [[0, 0, 0], [1, 0, 0]]


@pytest.mark.parametrize("name", ["cholesky", "svd", "eigh", "eigvalsh", "qr", "sqrtm"])
def test_under_jet(name):
    A = batch(3, torch.float64)
    found = utp.jet(lambda X: getattr(utp.linalg, f"{name}_ex")(X)[0], A)
    torch.testing.assert_close(found, floats(getattr(utp, name)(A))[0])
