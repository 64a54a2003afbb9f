"""torch.compile. Inductor is slow to start, so its tests put many functions in one graph."""

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import forward_ad
from transform_samples import CASES, close, general, score, slope, symmetric

import torch_utp


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()
    # These caches outlive the process, and do not notice a change to a derivative rule.
    with (
        torch._functorch.config.patch(enable_autograd_cache=False),
        torch._inductor.config.patch(fx_graph_cache=False, compile_threads=1),
    ):
        yield


def traced(function, **options):
    """Everything but Inductor's code generation."""
    return torch.compile(function, backend="aot_eager", **{"fullgraph": True, **options})


def with_gradients(function, *inputs):
    inputs = [A.clone().requires_grad_() for A in inputs]
    results = function(*inputs)
    return results, torch.autograd.grad(score(results), inputs)


def test_inductor_forward_and_backward_at_any_batch_size():
    def model(A):
        Q, R = torch_utp.qr(A, positive=True)
        return Q, *torch_utp.eigh(torch_utp.matmul(R, R.mT))

    def run(A):
        A = A.clone().requires_grad_()
        torch._dynamo.mark_dynamic(A, 1)
        results = compiled(A)
        return results, torch.autograd.grad(score(results), A)

    counter = CompileCounterWithBackend("inductor")
    compiled = torch.compile(model, backend=counter, fullgraph=True)
    for batch in (7, 5, 33):
        A = general(2, batch, 4, 3)
        close(run(A), with_gradients(model, A), 1e-8)
    assert counter.frame_count == 1
    A[0, 6] = 1
    with pytest.raises(torch.linalg.LinAlgError, match="rank-deficient in batch item 6"):
        run(A)


@pytest.mark.parametrize("name", ["qr_wide", "eigvalsh"])
def test_dynamic_shapes_compile_once(name):
    case, counter = CASES[name], CompileCounterWithBackend("eager")
    compiled = torch.compile(case.function, backend=counter, fullgraph=True, dynamic=True)
    for batch in (7, 5):
        close(compiled(A := case.input(batch)), case.function(A))
    assert counter.frame_count == 1


def test_inductor_keeps_tangents_and_checks():
    def both(A):
        return torch_utp.qr(A).R, torch_utp.eigh(A, "U").eigenvectors

    def model(A, dA, Q):
        return torch.func.jvp(both, (A,), (dA,))[1], torch_utp.qlift(Q, 3)

    compiled = torch.compile(model, fullgraph=True)
    A, dA = symmetric(2, 3, 3), 0.2 * symmetric(2, 3, 3)
    Q = torch_utp.qr(A).Q
    tangents, longer = compiled(A, dA, Q)
    close(torch.stack(tangents), slope(lambda X: torch.stack(both(X)), A, dA), 1e-8)
    close(longer, torch_utp.qlift(Q, 3))
    with pytest.raises(torch.linalg.LinAlgError, match="not orthonormal"):
        compiled(A, dA, 2 * Q)


@pytest.mark.filterwarnings("ignore:Torchinductor does not support code generation for complex")
def test_inductor_keeps_conjugation():
    def model(A):
        Q, R = torch_utp.qr(A.mH)
        return R, torch_utp.eigh(Q, "L").eigenvectors

    A = general(2, 4, 3, dtype=torch.complex128)
    close(with_gradients(torch.compile(model, fullgraph=True), A), with_gradients(model, A))


def test_dual_tensors_from_outside_raise():
    compiled = torch.compile(torch_utp.qr, fullgraph=True)
    A = general(2, 3, 3)
    close(compiled(A), torch_utp.qr(A))
    # Later releases of torch refuse this themselves.
    with forward_ad.dual_level(), pytest.raises(RuntimeError, match=r"drop(s| the) tangent"):
        compiled(forward_ad.make_dual(A, A))
    close(compiled(A), torch_utp.qr(A))


@pytest.mark.parametrize(
    "name", ["qr_complex", "qr_pullback", "qr_lift", "eigh_complex", "block_eigh", "eigh_lift"]
)
def test_forward_and_backward(name):
    case = CASES[name]
    A = case.input(2)
    close(with_gradients(traced(case.function), A), with_gradients(case.function, A))


@pytest.mark.parametrize("name", ["qr", "eigh"])
def test_transforms_inside(name):
    def model(A, dA):
        gradients = torch.vmap(torch.func.grad(lambda X: function(X)[1].sin().sum()), 1, 1)
        return torch.func.jvp(gradients, (A,), (dA,))

    function = CASES[name].function
    A, dA = CASES[name].input(2), CASES[name].input(2)
    close(traced(model)(A, dA), model(A, dA))


def test_transforms_outside_fall_back_to_eager():
    def loss(A):
        return torch_utp.qr(A).Q.sum()

    A, dA = general(2, 3, 2), 0.2 * general(2, 3, 2)
    compiled, expected = traced(loss, fullgraph=False), slope(loss, A, dA)
    close(torch.func.jvp(compiled, (A,), (dA,))[1], expected)
    close((torch.func.grad(compiled)(A) * dA).sum(), expected)
    close(torch.vmap(compiled)(A[None])[0], loss(A))


def test_backward_through_a_compiled_gradient():
    gradient = torch.func.grad(lambda X: torch_utp.qr(X).Q.sum())
    A, dA = general(2, 3, 2), 0.2 * general(2, 3, 2)
    (result,) = with_gradients(traced(gradient), A)[1]
    close((result * dA).sum(), slope(lambda X: score(gradient(X)), A, dA))


def test_double_backward_raises():
    A = general(2, 3, 2).requires_grad_()
    loss = traced(lambda X: torch_utp.qr(X).Q.sum())(A)
    with pytest.raises(RuntimeError, match=r"double backward|donated"):
        torch.autograd.grad(loss, A, create_graph=True)[0].square().sum().backward()


def test_the_tie_warning_survives():
    A = torch.ones(1, 3, 3, requires_grad=True)
    loss = traced(lambda X: torch_utp.eigvalsh(X)[0, 0])(A)
    with pytest.warns(UserWarning, match="a derivative reaches tied"):
        loss.backward()


def test_autocast_and_checkpointing_inside(device):
    def model(A):
        with torch.autocast(device.type, torch.bfloat16):
            return torch.utils.checkpoint.checkpoint(torch_utp.qr, A @ A.mT, use_reentrant=False).Q

    A = general(2, 3, 3).float()
    result = with_gradients(traced(model), A)
    assert result[0].dtype == torch.float32
    close(result, with_gradients(model, A), 1e-5)


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
def test_compiled_autograd():
    case = CASES["qr"]
    A = case.input().requires_grad_()
    with torch._dynamo.compiled_autograd._enable(torch.compile(backend="eager")):
        case.loss(A).backward()
    close(A.grad, torch.func.grad(case.loss)(A))
