"""What the forms that end in _ex get from the kernels alone: ties, lost rank and failed items."""

import queue
import warnings

import pytest
import references as ref
import torch
from transform_samples import convolve, identity_like

import torch_utp
from torch_utp import linalg
from torch_utp._runtime import late, report
from torch_utp._runtime.backends import choice, cuda
from torch_utp._runtime.codes import Status

DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


def precise(X):
    return X.to(torch.promote_types(X.dtype, torch.float64))


def with_values(values, rows, dtype):
    s = torch.tensor(values, dtype=torch.float64)
    wide, N = torch.promote_types(dtype, torch.float64), s.shape[-1]
    U, V = (torch.linalg.qr(torch.randn(len(s), M, N, dtype=wide)).Q for M in (rows, N))
    return (U * s.unsqueeze(-2) @ V.mH).to(dtype)


def assert_near(actual, expected, ulps):
    """Relative to the largest entry of each matrix, or 1."""
    size = expected.abs().amax((-2, -1), keepdim=True).clamp(min=1)
    ref.assert_within((actual - expected).abs(), 0, ulps * torch.finfo(actual.dtype).eps * size)


def gradient(function, A, loss):
    A = A.clone().requires_grad_()
    return torch.autograd.grad(loss(*function(A)), A)[0]


@pytest.mark.parametrize(("rows", "dtype"), [*zip((4, 5, 5, 4), DTYPES, strict=True)], ids=str)
def test_the_svd_of_a_matrix_is_never_left(gpu, rows, dtype):
    eps = torch.finfo(dtype).eps
    spectra = [[1, 1, 1, 1], [3, 2, 2, 1], [2, 1, 0, 0], [3, 2, 1, 0], [1, 1e-3, 1e-6, 1e-9]]
    spectra += [[1, 1 - 4 * eps, 0.5, 0.5 - 1e3 * eps], [1, 0.5, 1e-3 + 2 * eps, 1e-3]]
    eye, dense = torch.eye(rows, 4, dtype=dtype), torch.randn(rows, 4, dtype=dtype)
    exact = [0 * eye, eye, eye * 0 + 1, dense * torch.tensor([0, 1, 0, 0]), dense[:, :1] * eye[0]]
    exact.append(dense * (torch.arange(rows) < 2)[:, None])
    A = torch.cat([with_values(spectra, rows, dtype), torch.stack(exact)])
    U, S, Vh, info = linalg.svd_ex(A, full_matrices=False)
    assert not info.any() and (S.diff(dim=-1) <= 0).all()
    torch.testing.assert_close(S.double(), torch.linalg.svdvals(precise(A)), rtol=0, atol=16 * eps)
    torch.testing.assert_close(U * S.unsqueeze(-2) @ Vh, A, rtol=0, atol=16 * eps)
    for product in (U.mH @ U, Vh @ Vh.mH):
        torch.testing.assert_close(product, eye[:4].expand_as(product), rtol=0, atol=16 * eps)

    # This loss has a gradient at ties and at any rank.
    C = torch.randn_like(A)

    def loss(U, S, Vh, *_):
        return (U @ Vh * C).real[:2].sum() + S.pow(4).sum()

    def expected(A):
        w, V = torch.linalg.eigh(precise(A).mH @ precise(A))
        s, W = w[:2].sqrt(), precise(A)[:2] @ V[:2]
        W, G = W / s.unsqueeze(-2), precise(C)[:2].conj() @ V[:2]
        B = W.mH @ G
        turn = W @ ((B - B.mH) / (s.unsqueeze(-1) + s.unsqueeze(-2))) + (G - W @ B) / s.unsqueeze(
            -2
        )
        result = 4 * precise(A) @ precise(A).mH @ precise(A)
        result[:2] += turn @ V[:2].mH
        return result

    found, wanted = gradient(lambda A: linalg.svd_ex(A, False), A, loss), expected(A)
    assert_near(found, wanted, 64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_the_pullback_at_ties_drops_the_terms_that_the_plain_one_does(gpu, dtype):
    eps = torch.finfo(dtype).eps
    A = with_values([[2, 2, 1], [1, 0, 0], [2, 1, 0], [1, 1e-3 + 2 * eps, 1e-3]], 4, dtype)
    A.requires_grad_()
    lenient, plain = linalg.svd_ex(A, False)[:3], linalg.svd(A, False)
    bars = [torch.randn_like(X) for X in plain]
    with pytest.warns(torch_utp.TieWarning):
        (expected,) = torch.autograd.grad(plain, A, bars)
    (found,) = torch.autograd.grad(lenient, A, bars)
    assert_near(found, expected, 64)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_values_far_below_rounding_keep_their_digits(gpu, dtype):
    eps = torch.finfo(dtype).eps
    values = torch.tensor([1, eps**2.5, eps**4], dtype=dtype.to_real())
    Q = with_values([[1, 1, 1]], 3, dtype)[0]
    S, info = linalg.svdvals_ex(torch.stack([values.diag().to(dtype), Q * values, (Q * values).mT]))
    assert not info.any()
    torch.testing.assert_close(S, values.expand(3, 3), rtol=16 * eps, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_a_series_is_left_only_if_its_singular_values_are_tied(gpu, dtype):
    eps = torch.finfo(dtype).eps
    A = torch.randn(3, 4, 3, 3, dtype=dtype)
    A[0] = with_values([[2, 2, 1], [1, 0, 0], [3, 2, 1], [3, 2, 1]], 3, dtype)
    A[:, 3] *= torch.tensor([1, 8 * eps, eps])
    S, info = torch_utp.svdvals_ex(A.requires_grad_())
    assert info.tolist() == [Status.HARD, Status.HARD, 0, 0] and S[:, :2].isnan().all()
    (found,) = torch.autograd.grad(S.nansum(), A)
    with choice.forced("blocked"), warnings.catch_warnings():
        warnings.simplefilter("ignore", torch_utp.TieWarning)
        expected = torch_utp.svdvals(precise(A)[:, 2:])
        (wanted,) = torch.autograd.grad(expected[:, 0].sum(), A)
    torch.testing.assert_close(S[:, 2:].double(), expected, rtol=0, atol=100 * eps)
    torch.testing.assert_close(found[:, :3], wanted[:, :3], rtol=0, atol=1000 * eps)
    assert found.isfinite().all()


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=str)
@pytest.mark.parametrize("D", [1, 3])
def test_complex_ties(gpu, D, dtype):
    levels = [[min(level, D) for level in x] for x in ([1, 0, 2], [D, D, D], [0, 0, 0], [2, 1, 0])]
    w = torch.stack([ref.tied_eigenvalues(D, pattern) for pattern in levels], 1)
    with choice.forced("blocked"):
        X = torch.randn(D, 4, 4, 4, dtype=torch.complex128) / 4
        Q = torch_utp.qr(X + identity_like(X)).Q
    A = convolve(convolve(Q, w.diag_embed().to(Q.dtype)), Q.mH).to(dtype).requires_grad_()
    values, V, info, determined = torch_utp.eigh_ex(A)
    assert not info.any() and len(gpu.module.launches) == 1
    assert determined.tolist() == [ref.determined_counts(D, pattern) for pattern in levels]
    assert_near(convolve(V.mH, V), identity_like(V), 100)
    assert_near(convolve(A, V), convolve(V, values.diag_embed().to(dtype)), 100)
    leading = V.gather(-2, V[:1].abs().argmax(-2, keepdim=True).expand(D, -1, -1, -1))
    assert not leading.imag.any() and (leading[0].real > 0).all()
    ref.assert_close(values.detach(), w, ulps=1000)

    bars = torch.randn_like(values), torch.randn_like(V)
    (found,) = torch.autograd.grad((values, V), A, bars, retain_graph=True)
    with choice.forced("blocked"):
        (expected,) = torch.autograd.grad((values, V), A, bars)
    assert_near(found, expected, 1000)


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
        report.catch_up()
    assert all(x.category is torch_utp.TieWarning for x in caught)
    return [str(x.message) for x in caught]


LOSSES = {
    "nuclear": lambda U, S, Vh: S.sum(),
    "smooth": lambda U, S, Vh: S.square().sum(),
    "largest": lambda U, S, Vh: S[..., 0].sum(),
    "left": lambda U, S, Vh: U.real.sum(),
    "right": lambda U, S, Vh: Vh.real.sum(),
}


@pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)
@pytest.mark.parametrize(("rows", "rtol"), [(3, None), (4, None), (4, 0.2)])
def test_a_later_call_warns_of_the_ties_that_the_plain_function_does(gpu, loss, rows, rtol):
    spectra = [[3, 2, 1], [2, 2, 1], [2, 1, 1], [2, 1, 0], [2, 0, 0], [2, 1.9, 1], [1, 3e-5, 2e-5]]
    A = with_values(spectra, rows, torch.float32).requires_grad_()

    def step(function, A):
        return lambda: loss(*function(A, False, rtol=rtol)[:3]).backward()

    with choice.forced("blocked"):
        count = sum(len(warnings_of(step(linalg.svd, X))) for X in A)
    found = warnings_of(step(linalg.svd_ex, A))
    assert len(found) == (count > 0) and all(f" in {count} item" in text for text in found)


def test_ties_are_announced_once_on_any_stream_and_after_a_replay(costs, gpu, monkeypatch):
    A = torch.eye(2, requires_grad=True)

    def step():
        linalg.eigh_generalized_ex(A, A.detach()).eigenvectors.sum().backward()

    for gpu.stream in (1, 2):
        assert costs.counted(step)[1][1] == 0
        with pytest.warns(torch_utp.TieWarning, match="eigenvalues in 1 item of") as caught:
            linalg.inv_ex(A)
        assert caught[0].filename == __file__
    assert not warnings_of(lambda: linalg.eigh_ex(A)[1].sum().backward())

    gpu.capturing, announced = True, queue.Queue()
    monkeypatch.setattr(late, "_SECONDS", 0.01)
    late.note("replay", torch.tensor([False]), announced.put)
    late._tallies["replay"].counts[0] += 3
    assert announced.get(timeout=60) == 3


@pytest.mark.parametrize("p", [9.5, -21.25])
def test_high_powers(gpu, p):
    X = torch.randn(2, 3, 2, 2) / 8
    A = X + X.mT + torch.tensor([1, 2]).diag()
    A[:, 2] *= 1e4 if p > 0 else 1e-2
    F, info = torch_utp.powm_ex(A.requires_grad_(), p)
    assert info.tolist() == [0, 0, Status.HARD] and F[:, 2].isnan().all()
    with choice.forced("blocked"):
        expected = torch_utp.powm(A[:, :2].double(), p)
    assert_near(F[:, :2], expected, 8 * abs(p))
    gradients = (torch.autograd.grad(X.nansum(), A)[0] for X in (F, expected))
    assert_near(*gradients, 8 * abs(p))
    with pytest.raises(torch.linalg.LinAlgError, match="overflows in batch item 2"):
        torch_utp.powm(A, p)
    assert torch.equal(torch.vmap(lambda X: torch_utp.powm(X, p), 1, 1)(A[:, :2]), F[:, :2])


# The call, and the status of a singular item.
FAILING = {
    "cholesky": (lambda f, A: f(A), 1),
    "inv": (lambda f, A: f(A), 1),
    "slogdet": (lambda f, A: f(A), 1),
    "solve": (lambda f, A: f(A, torch.ones_like(A[:, 0, 0])), 1),
    "logm": (lambda f, A: f(A), Status.HARD),
    "polar": (lambda f, A: f(A), Status.HARD),
    "pinv": (lambda f, A: f(A), 1),
}


@pytest.mark.parametrize(
    ("way", "batch", "dtype"), [("cuda", 33, torch.float32), ("cuda-global", 4, torch.float64)]
)
@pytest.mark.parametrize("name", FAILING)
def test_a_failed_item_is_nan_and_has_no_gradient(gpu, name, way, batch, dtype, monkeypatch):
    monkeypatch.setattr(cuda, "BEST", cuda.BACKENDS[way])
    (call, status), X = FAILING[name], torch.randn(2, batch, 2, 2, dtype=dtype) / 8
    A = X + X.mT + torch.tensor([1, 2]).diag()
    A[0, 0], A[1, 1, 1, 0], A[1, 2, 0, 1] = 1, torch.inf, 1
    *results, info = call(getattr(torch_utp, f"{name}_ex"), A.requires_grad_())
    assert info.tolist() == [status, 2] + [0] * (batch - 2)
    assert all(Y[:, :2].isnan().all() for Y in results)
    (found,) = torch.autograd.grad(sum(Y.sin().nansum() for Y in results), A)
    with choice.forced("blocked"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far from symmetric")
        expected = call(getattr(torch_utp, name), A[:, 2:])
        expected = [expected] if isinstance(expected, torch.Tensor) else list(expected)
        (wanted,) = torch.autograd.grad(sum(Y.sin().sum() for Y in expected), A)
    tolerance = dict.fromkeys(("rtol", "atol"), 1000 * torch.finfo(dtype).eps)
    torch.testing.assert_close([Y[:, 2:] for Y in results], expected, **tolerance)
    torch.testing.assert_close(found, wanted, **tolerance)


def test_second_derivatives_and_transforms_pass_a_failed_item(gpu):
    A = torch.stack([torch.eye(2), torch.ones(2, 2)])
    weight = torch.tensor(2.0, requires_grad=True)
    X = weight * A
    loss = weight * linalg.inv_ex(X)[0].nan_to_num().sum()
    (G,) = torch.autograd.grad(loss, X, create_graph=True)
    # The gradient of the first item is −1 / weight in each entry.
    torch.testing.assert_close(torch.autograd.grad(G.sum(), weight)[0], torch.tensor(1.0))
    found = torch.vmap(torch.func.grad(lambda X: linalg.inv_ex(X)[0].nansum()))(A)
    torch.testing.assert_close(found, torch.tensor([-1.0, 0])[:, None, None].expand(2, 2, 2))


def test_a_deferred_plain_call_still_takes_or_refuses_its_rare_items(gpu):
    A = torch.stack([torch.eye(2), torch.ones(2, 2)])
    torch.testing.assert_close(linalg.polar(A).U, torch.stack([A[0], A[1] / 2]))
    with pytest.raises(torch.linalg.LinAlgError, match=r"not positive definite.*item 1"):
        linalg.eigh_generalized(A, A)
    with pytest.warns(torch_utp.TieWarning, match="item 1"):
        X = torch.stack([torch.eye(2), torch.tensor([1.0, -1]).diag()]).requires_grad_()
        linalg.nearest_rotation(X).sum().backward()
    with pytest.raises(torch.linalg.LinAlgError, match=r"rank changes.*item 1"):
        torch_utp.null_space(torch.stack([A, A.flip(0)]))


def test_kernels_that_are_lost_during_a_call_leave_it_right(checking_gpu, monkeypatch):
    checking_gpu.module.close()
    monkeypatch.setattr(checking_gpu.module, "launch", lambda *_: None)
    with pytest.warns(UserWarning, match="kernels failed"):
        L, info = linalg.cholesky_ex(torch.stack([4 * torch.eye(2), -torch.eye(2)]))
    assert info.tolist() == [0, 1] and torch.equal(L[0], 2 * torch.eye(2)) and L[1].isnan().all()
