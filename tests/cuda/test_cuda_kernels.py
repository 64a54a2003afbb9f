"""The kernels on the host, with a thread for each CUDA thread.

float64 runs under ThreadSanitizer, and float32 under ASan and UBSan.
"""

from typing import NamedTuple

import host_runner
import pytest
import references as ref
import torch
from host_runner import GLOBAL, REGISTERS, SHARED
from torch.autograd import forward_ad

import torch_utp
from torch_utp._runtime.backends import choice, cuda


class Launch(NamedTuple):
    """A way to launch, a problem that leads to it, and the plan that it must get."""

    M: int
    N: int
    D: int
    batch: int
    team: int
    backend: str = "cuda"
    place: int = SHARED
    device: int = 0


# Device 0 runs two blocks at once, and device 1 one. Most batches give some teams a second turn,
# and leave the last block partly empty.
LAUNCHES = {
    "thread-2": Launch(2, 2, 4, 135, team=1, place=REGISTERS),
    "thread-3": Launch(3, 3, 3, 67, team=1, place=REGISTERS, device=1),
    "thread-4": Launch(4, 4, 2, 7, team=1, place=REGISTERS),
    "lanes-4": Launch(4, 3, 9, 19, team=4),
    "lanes-8": Launch(8, 7, 4, 9, team=8),
    "lanes-16": Launch(10, 9, 3, 5, team=16),
    "warp": Launch(6, 6, 4, 5, team=32, backend="cuda-warp"),
    "block-64": Launch(5, 4, 3, 3, team=64, backend="cuda-block"),
    "global": Launch(6, 5, 4, 3, team=8, backend="cuda-global", place=GLOBAL),
}
every_launch = pytest.mark.parametrize("launch", LAUNCHES.values(), ids=LAUNCHES)


@pytest.fixture
def run(gpu, launch, monkeypatch):
    """Call a function through the kernels, and check its plans, and its bits against the CPU's."""
    gpu.index = launch.device
    monkeypatch.setattr(cuda, "BEST", cuda.BACKENDS[launch.backend])

    def call(function, *inputs):
        gpu.module.launches.clear()
        results = function(*inputs)
        plans = {(x.team, x.place) for _, own in gpu.module.launches for x in own[:-1] or own}
        assert (launch.team, launch.place) in plans  # a pullback may need a larger team
        with choice.forced("baseline-within"):
            ref.assert_identical(results, function(*inputs))
        return results

    return call


def with_gradient(function):
    """Given cotangents for its first results, `function` also returns the inputs' gradient."""

    def both(A, *cotangents):
        A = A.clone().requires_grad_()
        results = function(A)
        gradient = torch.autograd.grad(results[: len(cotangents)], A, cotangents)
        return *(X.detach() for X in results), *gradient

    return both


def rate(X):
    """The series of dX/dt, whose last coefficient is unknown and left zero."""
    orders = torch.arange(1, len(X) + 1).view(-1, *[1] * (X.dim() - 1))
    return torch.cat([X[1:], 0 * X[:1]]) * orders


def cotangent(like_shape, dtype):
    X = ref.randn(*like_shape).to(dtype)
    X[-1] = 0
    return X


def assert_adjoint(A, gradient, *pairs):
    """Moving A along dA/dt moves each result X along dX/dt, so both give a loss the same slope."""

    def products(X, bar):
        return (rate(X.double()) * bar).transpose(0, 1).flatten(1)

    terms = torch.cat([-products(A, gradient), *(products(*pair) for pair in pairs)], 1)
    bound = 100 * torch.finfo(A.dtype).eps * terms.abs().sum(1)
    assert (bound > 0).all()
    ref.assert_within(terms.sum(1), 0, bound)


def check_qr(run, launch, dtype):
    M, N, D, batch = launch[:4]
    A = ref.full_rank(D, (batch,), M, N, dtype)
    Q_bar, R_bar = cotangent(A.shape, dtype), cotangent((D, batch, N, N), dtype)
    Q, R, gradient = run(with_gradient(torch_utp.qr), A, Q_bar, R_bar)
    ref.assert_qr(A, Q, R)
    assert_adjoint(A, gradient, (Q, Q_bar), (R, R_bar))


def check_eigh(run, launch, dtype):
    N, D, batch = launch[1:4]
    A = ref.separated(D, (batch,), N, dtype)
    w_bar, V_bar = cotangent(A.shape[:-1], dtype), cotangent(A.shape, dtype)
    w, V, gradient = run(with_gradient(torch_utp.eigh), A, w_bar, V_bar)
    ref.assert_eigh(A, w, V)
    assert_adjoint(A, gradient, (w, w_bar), (V, V_bar))


def check_matmul(run, launch, dtype):
    M, N, D, batch = launch[:4]
    A, B = ref.randn(D, batch, M, N).to(dtype), ref.randn(D, batch, N, N).to(dtype)
    (C,) = run(lambda *factors: (torch_utp.matmul(*factors),), A, B)
    ref.assert_close(C, ref.convolve(A, B))


def tied_batch(N, D, batch, dtype):
    """Neighbouring items tie at different levels, so teams that share a warp go different ways."""
    patterns = [[1, 2, 0, D], [0], [D], [2, 1], [0, 1, 1], [D - 1, 0]]
    # Of every 16 items these come first, so a team meets some in each of its turns.
    levels = [((patterns + [[0]] * 10)[item % 16] * N)[: N - 1] for item in range(batch)]
    w = torch.stack([ref.tied_eigenvalues(D, pattern) for pattern in levels], 1)
    counts = [ref.determined_counts(D, pattern) for pattern in levels]
    return ref.with_eigenvalues(w)[0].to(dtype), w, counts


@every_launch
@pytest.mark.parametrize("check", [check_qr, check_eigh, check_matmul])
def test_results_and_gradients(run, launch, dtype, check):
    check(run, launch, dtype)


@every_launch
def test_ties(run, launch, dtype):
    N, D, batch = launch[1:4]
    A, expected, counts = tied_batch(N, D, batch, dtype)
    bars = cotangent(A.shape[:-1], dtype), cotangent(A.shape, dtype)
    w, V, info, determined, gradient = run(with_gradient(torch_utp.eigh_ex), A, *bars)
    ref.assert_eigh(A, w, V, ulps=100)
    ref.assert_close(w, expected, ulps=1000)
    assert determined.tolist() == counts
    assert not info.any() and gradient.isfinite().all()


SOME = {name: LAUNCHES[name] for name in ("thread-3", "lanes-8", "block-64")}
some_launches = pytest.mark.parametrize("launch", SOME.values(), ids=SOME)


@some_launches
def test_bad_items_leave_their_neighbours_alone(run, launch, dtype):
    M, N, D, batch = launch[:4]
    A = ref.full_rank(D, (batch,), M, N, dtype)
    A[-1, 0, 0, 0], A[0, 1, :, 0] = torch.nan, 0
    bars = cotangent(A.shape, dtype), cotangent((D, batch, N, N), dtype)
    Q, R, info, _ = run(with_gradient(torch_utp.qr_ex), A, *bars)
    assert info.tolist() == [2, 1] + [0] * (batch - 2)
    assert Q[1:, :2].isnan().all()
    ref.assert_qr(A[:, 2:], Q[:, 2:], R[:, 2:])

    A = ref.separated(D, (batch,), N, dtype)
    A[0, 0, 0, 0], A[1, 1, 1, 0] = torch.nan, torch.inf
    w, V, info, _ = run(torch_utp.eigh_ex, A)
    assert info.tolist() == [2, 2] + [0] * (batch - 2)
    assert w[:, :2].isnan().all()
    ref.assert_eigh(A[:, 2:], w[:, 2:], V[:, 2:])


@some_launches
def test_overflow_is_marked(run, launch, dtype):
    N, _, batch = launch[1:4]
    A = ref.separated(3, (batch,), N, dtype)
    A[0] += N * torch.eye(N)
    A[1, 1] *= torch.finfo(dtype).max ** 0.75
    for function in (torch_utp.qr_ex, torch_utp.eigh_ex):
        X, _, info, *_ = run(function, A)
        assert info.tolist() == [0, 2] + [0] * (batch - 2)
        assert X[2, 1].isnan().all() and X[:2].isfinite().all()


@some_launches
def test_eigenvalues_alone_and_forward_mode(run, launch, dtype):
    N, D, batch = launch[1:4]
    A = ref.separated(D, (batch,), N, dtype)

    def tangents(A):
        with forward_ad.dual_level():
            results = torch_utp.eigh(forward_ad.make_dual(A, rate(A)))
            return [X for result in results for X in forward_ad.unpack_dual(result)]

    w, w_dot, V, V_dot = run(tangents, A)
    ref.assert_close(w_dot[:-1], rate(w)[:-1], ulps=1000)
    ref.assert_close(V_dot[:-1], rate(V)[:-1], ulps=1000)

    w_bar = cotangent(w.shape, dtype)
    alone, gradient = run(with_gradient(lambda A: (torch_utp.eigvalsh(A),)), A, w_bar)
    ref.assert_close(alone, w)
    assert_adjoint(A, gradient, (w, w_bar))
    uplo, triangle = ("L", A.tril()) if dtype == torch.float32 else ("U", A.triu())
    ref.assert_close(run(torch_utp.eigvalsh_ex, triangle, uplo)[0], w)


@some_launches
def test_any_strides(run, launch, dtype):
    M, N, D, batch = launch[:4]
    A, B = ref.randn(D, batch, M, N).to(dtype), ref.randn(D, 1, N, N).to(dtype)

    def product(A, B):
        return (torch_utp.matmul(A, B),)

    spread = A.repeat_interleave(2, 1).repeat_interleave(3, -1)[:, ::2, :, ::3]
    for view in (A.mT.contiguous().mT, A.movedim(1, -1).contiguous().movedim(-1, 1), spread):
        ref.assert_close(run(product, view, B)[0], ref.convolve(A, B))
    C_bar = ref.randn(*A.shape).to(dtype)
    gradient = run(with_gradient(lambda A: product(A, B)), A, C_bar)[1]
    ref.assert_close(gradient, ref.convolve(C_bar.flip(0), B.mT).flip(0))


@pytest.mark.parametrize(
    ("dtype", "launch", "check"),
    [
        pytest.param(torch.float64, Launch(32, 32, 3, 1, team=64), check_eigh, id="opt-in-eigh"),
        pytest.param(torch.float32, Launch(32, 32, 4, 1, team=64), check_qr, id="opt-in-qr"),
        pytest.param(torch.float32, Launch(8, 8, 4, 9, team=8), check_qr, id="unpadded-qr"),
        pytest.param(torch.float32, Launch(8, 8, 4, 9, team=8), check_eigh, id="unpadded-eigh"),
        pytest.param(torch.float64, Launch(257, 3, 2, 3, team=32), check_qr, id="thin"),
        pytest.param(torch.float32, Launch(70, 35, 2, 3, team=256), check_matmul, id="many-tiles"),
        pytest.param(torch.float64, Launch(3, 3, 60, 2, 32, device=1), check_matmul, id="long"),
        pytest.param(
            torch.float64,
            Launch(130, 16, 4, 1, 256, place=GLOBAL, device=1),
            check_matmul,
            id="global",
        ),
    ],
)
def test_large_workspaces(run, launch, check, dtype):
    check(run, launch, dtype)


@some_launches
def test_high_precision_references(run, launch):
    M, N = launch[:2]
    A = ref.full_rank(3, (), M, N)
    results = run(lambda A: torch_utp.qr(A, positive=True), A)
    S = ref.separated(3, (), N)
    results += run(torch_utp.eigh, S)
    for actual, expected in zip(results, (*ref.mp_qr(A), *ref.mp_eigh(S)), strict=True):
        ref.assert_close(actual, expected)


@pytest.mark.parametrize("launch", [LAUNCHES["warp"]])
def test_the_papers_example(run, launch):
    A, expected = zip(*map(ref.paper_example, (0, 1e-12, 1e-6)), strict=True)
    w = run(torch_utp.eigh, torch.stack(A, 1))[0]
    ref.assert_within(w[:, 0], expected[0], 1e-12)
    ref.assert_within(w[:, 2], expected[2], 1e-8)


@pytest.mark.parametrize(
    ("name", "barrier"),
    [("thread-3", 3), ("lanes-8", 2), ("warp", 2), ("block-64", 2), ("global", 2)],
)
def test_a_removed_barrier_is_caught(gpu, name, barrier, monkeypatch):
    """Each of these barriers stands between the last load and the product that reads it."""
    launch = LAUNCHES[name]
    monkeypatch.setattr(cuda, "BEST", cuda.BACKENDS[launch.backend])
    A = ref.randn(1, launch.batch, launch.N, launch.N)
    ref.assert_close(torch_utp.matmul(A, A), A @ A)
    gpu.module.state(skipped_barrier=barrier)
    with pytest.raises(host_runner.Crash, match="ThreadSanitizer: data race"):
        torch_utp.matmul(A, A)


def test_an_access_past_a_tensor_is_caught(gpu, monkeypatch):
    spans = host_runner._spans

    def one_entry_short(job):
        found, results = spans(job)
        return {at: (low, size - 4) for at, (low, size) in found.items()}, results

    monkeypatch.setattr(host_runner, "_spans", one_entry_short)
    with pytest.raises(host_runner.Crash, match="AddressSanitizer: heap-buffer-overflow"):
        torch_utp.matmul(torch.randn(1, 3, 3), torch.randn(1, 3, 3))
