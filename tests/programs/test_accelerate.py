"""`accelerate` against torch itself."""

import threading

import pytest
import torch
from torch.linalg import eigh as bound_earlier
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

import torch_utp
from torch_utp import accelerate
from torch_utp._programs.acceleration import gains, stand_ins

L = torch.linalg


@pytest.fixture
def served(monkeypatch):
    """Every batch counts as a gain. Lists the calls whose results were ours."""
    calls, finite = [], stand_ins._finite

    def recording(X):
        finite(X)
        calls.append(X.shape)
        return X

    monkeypatch.setattr(gains, "LEAST_BATCH", dict.fromkeys(gains.LEAST_BATCH, ([1] * 6,) * 2))
    monkeypatch.setattr(stand_ins, "_finite", recording)
    return calls


def positive(dtype=torch.float64, batch=5, N=3):
    X = torch.randn(batch, N, N, dtype=dtype)
    return X @ X.mH + torch.eye(N)


def root(A, UPLO="L"):
    w, V = L.eigh(A, UPLO)
    return V * w.sqrt().unsqueeze(-2) @ V.mH


def polar(A):
    U, S, Vh = L.svd(A, full_matrices=False)
    return U @ Vh, S


CALLS = {
    "qr": L.qr,
    "qr, tall": lambda A: L.qr(A[..., :2]),
    "eigh": root,
    "eigh, upper": lambda A: root(A, "U"),
    "eigvalsh": lambda A: L.eigvalsh(input=A),
    "svd": polar,
    "svd, wide": lambda A: polar(A[:, :2]),
    "svdvals": L.svdvals,
    "nuclear norm": lambda A: L.matrix_norm(A, "nuc"),
    "pinv": lambda A: A.pinverse(),
    "cholesky": L.cholesky,
    "cholesky_ex": lambda A: L.cholesky_ex(A, upper=True),
    "inverse": lambda A: A.inverse(),
    "inv_ex": L.inv_ex,
    "solve": lambda A: L.solve(A, A.flip(0)[..., :2]),
    "solve, vectors": lambda A: L.solve(A, A.flip(0)[..., 0]),
    "solve, one vector": lambda A: L.solve(A, A[0, 0]),
    "solve_ex, right": lambda A: L.solve_ex(A, A[0, :2], left=False),
    "solve_triangular": lambda A: L.solve_triangular(A, A.flip(0).mH, upper=True, left=False),
    "det": torch.det,
    "slogdet": L.slogdet,
    "logdet": lambda A: A.logdet(),
    "matrix_exp": lambda A: (A / 8).matrix_exp(),
}


def results_and_gradient(f, A):
    A = A.clone().requires_grad_()
    results = f(A)
    results = list(results) if isinstance(results, tuple) else [results]
    weighed = [X.flatten() * torch.arange(X.numel()).cos() for X in results if X.requires_grad]
    return results, torch.autograd.grad(torch.cat(weighed).real.sum(), A)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("f", CALLS.values(), ids=CALLS)
def test_results_and_gradients_are_torchs(f, dtype, served):
    A = positive(dtype) + 0.1 * torch.randn(5, 3, 3, dtype=dtype)  # the triangles differ
    with accelerate():
        got = results_and_gradient(f, A)
    assert served
    tolerance = 500 * torch.finfo(dtype).eps
    assert_close(got, results_and_gradient(f, A), rtol=tolerance, atol=tolerance)


OPERATORS = [L.qr, L.eigh, L.svd, L.cholesky_ex, L.inv_ex, L.slogdet, lambda A: L.qr(A, "r")]


@pytest.mark.parametrize("f", OPERATORS)
def test_types_and_strides_are_torchs(f, served):
    def layout(results):
        return type(results), [(X.dtype, X.shape, X.stride()) for X in results]

    A = positive()
    with accelerate():
        assert layout(f(A)) == layout(accelerate(False)(f)(A))
    assert len(served) == 1


def outcome(f, *args):
    try:
        return f(*args)
    except RuntimeError as error:
        return type(error), str(error)


BAD = {
    "NaN": lambda A: A.index_fill(0, torch.tensor(2), torch.nan),
    "infinite": lambda A: A.index_fill(0, torch.tensor(2), torch.inf),
    "half": lambda A: A.half(),
    "integer": lambda A: A.long(),
    "empty": lambda A: A[:0],
    "not square": lambda A: A[:, :2],
}


@pytest.mark.parametrize("spoil", BAD.values(), ids=BAD)
@pytest.mark.parametrize("f", [L.qr, L.eigh, L.cholesky, L.cholesky_ex, L.inv, L.det, L.slogdet])
def test_what_is_unusual_is_left_to_torch(f, spoil, served):
    A = spoil(positive())
    got, expected = outcome(accelerate()(f), A), outcome(f, A)
    assert not served
    if type(expected) is tuple:
        assert got == expected
    else:
        assert_close(got, expected, rtol=0, atol=0, equal_nan=True)


def test_failures_are_torchs(served):
    A = positive()
    A[1], A[3] = 1, torch.diag(torch.tensor([1, 1, -1.0]))
    with accelerate():
        assert L.cholesky_ex(A).info.tolist() == [0, 2, 0, 3, 0]
        assert L.inv_ex(A).info.tolist() == [0, 2, 0, 0, 0]
        assert L.solve_ex(A, A).info.tolist() == [0, 2, 0, 0, 0]
        with pytest.raises(L.LinAlgError, match=r"linalg.cholesky: \(Batch element 1\)"):
            L.cholesky(A)
        with pytest.raises(RuntimeError, match="Expected UPLO argument"):
            L.eigh(A, "X")


@pytest.mark.parametrize("f", [L.inv, L.cholesky, torch.logdet, lambda A: L.qr(A).R])
def test_what_torch_accepts_is_not_refused(f, served):
    A = torch.tensor([[1, 1], [1, 1 + 2.0**-23]]).expand(4, 2, 2)
    assert_close(accelerate()(results_and_gradient)(f, A), results_and_gradient(f, A))


def test_eager_code_gets_our_backward_pass(served):
    A = positive().requires_grad_()
    with accelerate(), torch.profiler.profile() as profile:
        (L.qr(A).R + L.cholesky(A)).sum().backward()
    names = {event.name for event in profile.events()}
    assert {"torch_utp::qr_pullback", "torch_utp::cholesky_backward"} <= names


def test_out(served):
    A, w, V = positive(), torch.empty(5, 3).double(), torch.empty(0).double()
    with accelerate():
        results = L.eigh(A, out=(w, V))
        assert results[0] is w and results[1] is V and len(served) == 1
        assert_close((w, V), tuple(L.eigh(A)), rtol=0, atol=0, check_stride=True)
        with pytest.raises(RuntimeError, match="dtype"):
            L.eigh(A, out=(w.long(), V))


def test_it_nests_and_ends_with_an_exception(served):
    A, counts = positive(), []

    def count():
        bound_earlier(A)
        counts.append(len(served))

    block = accelerate()
    with pytest.raises(KeyError), block:
        with block:
            count()
        with accelerate(False):
            count()
        count()
        raise KeyError
    count()
    assert counts == [1, 1, 2, 2]


def test_it_is_local_to_its_thread(served):
    A = positive()
    with accelerate():
        for target, count in (L.eigh, 0), (accelerate()(L.eigh), 1):
            thread = threading.Thread(target=target, args=(A,))
            thread.start()
            thread.join()
            assert len(served) == count


def test_a_decorator_needs_its_parentheses():
    with pytest.raises(TypeError, match=r"@accelerate\(\)"):
        accelerate(root)


def test_the_table_decides():
    def is_ours(A):
        return torch.equal(accelerate()(L.eigh)(A)[1], torch_utp.linalg.eigh(A, "L")[1])

    assert is_ours(positive(batch=1024))
    assert not is_ours(positive(batch=2)) and not is_ours(positive(batch=2, N=130))


def loss(A):
    S = A @ A.mT
    return (root(S) * L.qr(A).R * L.cholesky(S).mT).sum() + L.slogdet(A)[1].sum()


def inferring(A):
    with torch.inference_mode():
        return loss(A)


def twice(A):
    A = A.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(A), A, create_graph=True)
    return torch.autograd.grad(gradient.square().sum(), A)


TRANSFORMS = {
    "vmap": torch.vmap(loss),
    "vmap of grad": torch.vmap(torch.func.grad(loss)),
    "jvp": lambda A: torch.func.jvp(loss, (A,), (A.flip(0),)),
    "double backward": twice,
    "inference": inferring,
    "autocast": torch.autocast("cpu")(loss),
    "jet": lambda A: torch_utp.jet(loss, torch.stack([A, A.flip(0)])),
}


@pytest.mark.parametrize("f", TRANSFORMS.values(), ids=TRANSFORMS)
def test_transforms(f, served):
    A = positive()
    got = accelerate()(f)(A)
    assert len(served) >= (1 if f is TRANSFORMS["jet"] else 3)
    assert_close(got, f(A))


def compiled(f, fullgraph=True):
    return torch.compile(f, backend="aot_eager", fullgraph=fullgraph)


def with_a_block(A):
    with accelerate():
        return loss(A)


@pytest.mark.parametrize(
    "make",
    [
        lambda: accelerate()(compiled(loss)),
        lambda: compiled(accelerate()(loss)),
        lambda: compiled(with_a_block, fullgraph=False),
    ],
    ids=["outside", "decorator", "inside"],
)
def test_compile(make, served):
    torch.compiler.reset()
    A, f = positive(), make()
    for _ in range(2):
        served.clear()
        assert_close(results_and_gradient(f, A), results_and_gradient(loss, A))
        assert len(served) >= 3


def test_a_block_inside_one_graph_names_the_remedy():
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match="Put it around the call"):
        compiled(with_a_block)(positive())


def test_tie_safe(served):
    Q = L.qr(positive(N=4)).Q
    A = Q * torch.tensor([1, 1, 4, 9.0]) @ Q.mT
    expected = results_and_gradient(torch_utp.linalg.sqrtm, A)
    assert_close(accelerate()(results_and_gradient)(torch_utp.tie_safe(root), A), expected)
    assert served
    # The backward pass lies outside the block.
    assert_close(results_and_gradient(accelerate()(torch_utp.tie_safe(root)), A), expected)


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_checkpoint_may_be_recomputed_outside_the_block(reentrant, served):
    def f(A):
        V = checkpoint(lambda X: L.eigh(X)[1] * L.det(L.qr(X).R)[0], A, use_reentrant=reentrant)
        return (V[..., :1] @ V[..., :1].mT).cos().sum()

    A, B = (X.requires_grad_() for X in positive().expand(2, -1, -1, -1).clone())
    accelerate()(f)(A).backward()
    f(B).backward()
    assert_close(A.grad, B.grad)
