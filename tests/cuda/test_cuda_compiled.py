"""The forms that end in _ex under torch.compile: no wait, and nothing that a graph cannot hold."""

import pytest
import torch
from counting import Costs, called, definite
from functorch.compile import make_boxed_func
from torch._dynamo.backends.common import aot_autograd
from torch.fx.experimental.proxy_tensor import make_fx

import torch_utp
from torch_utp import linalg
from torch_utp._runtime.backends import choice, cuda

NAMES = [name for name in linalg.__all__ if name.endswith("_ex") and name != "null_space_ex"]


@pytest.fixture
def traced(gpu):
    """torch.compile up to the graphs that Inductor gets. It lists their operators."""

    def compiler(graph, _):
        def run(*inputs):
            results, (_, waits) = Costs().counted(lambda: graph(*inputs))
            assert waits == 0 or cuda._withdrawn
            return results

        assert not unsafe(graph)
        compile.names += [node.target.__name__ for node in own(graph)]
        return make_boxed_func(run)

    def compile(function, **options):
        backend = aot_autograd(fw_compiler=compiler)
        return torch.compile(function, backend=backend, fullgraph=True, **options)

    compile.names = []
    torch.compiler.reset()
    yield compile
    torch.compiler.reset()


def own(graph):
    return [x for x in graph.graph.nodes if getattr(x.target, "namespace", "") == "torch_utp"]


def unsafe(graph):
    return [x.target for x in own(graph) if torch.Tag.cudagraph_unsafe in x.target.tags]


def with_failures():
    """Item 0 is fine, 1 is indefinite, 2 is singular and 3 is not finite."""
    A = definite(torch.float32).repeat(1, 2, 1, 1)
    A[0, 1], A[0, 2, 0], A[0, 2, :, 0], A[:, 3, 1, 1] = -A[0, 1], 0, 0, torch.nan
    return A


def with_gradient(function, A):
    A = A.clone().requires_grad_()
    results = function(A)
    loss = sum(X.real.nansum() * (k + 1) for k, X in enumerate(results) if X.requires_grad)
    return *results, *torch.autograd.grad(loss, A)


def assert_same(actual, expected):
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-4, equal_nan=True)


@pytest.mark.parametrize("name", NAMES)
def test_a_training_step_has_the_eager_results(traced, name):
    def function(A):
        return tuple(called(getattr(torch_utp, name), A))

    A = with_failures()
    assert_same(with_gradient(traced(function), A), with_gradient(function, A))


def test_general_matrices(traced):
    """The second call finds that the device has lost its kernels."""

    def function(A):
        return tuple(torch_utp.logm_ex(A, hermitian=False))

    step, A = traced(function), with_failures()
    with choice.forced("blocked"):
        F, info, gradient = with_gradient(function, A)
    assert info.tolist() == [0, 1, 1, 2]
    assert_same(with_gradient(step, A), (F, info.where(info != 1, 32), gradient))
    assert "final_schur.default" in traced.names
    cuda._withdrawn[A.device] = "a fault"
    assert_same(with_gradient(step, A)[::2], (F, gradient))


def test_options_of_every_kind(traced):
    def function(A, p, rtol):
        X, info = linalg.powm_ex(A, p=p)
        return X, info, *linalg.pinv_ex(A=A, rtol=rtol), *linalg.qr_ex(A, "r", positive=True)[1:]

    arguments = with_failures()[0], 10.5, torch.tensor(0.6)
    assert_same(traced(function)(*arguments), function(*arguments))


def test_one_graph_serves_every_batch_size(traced):
    step, A = traced(lambda A: linalg.powm_ex(A, 0.3)), with_failures()[0]
    for X in (A, A[:3]):
        torch._dynamo.mark_dynamic(X, 0)
        assert_same(step(X), linalg.powm_ex(X, 0.3))
    assert traced.names == ["final_hermitian_function.default"]


def test_transforms_inside(traced):
    def function(A):
        gradient = torch.vmap(torch.func.grad(lambda X: linalg.logm_ex(X)[0].nansum()))(A)
        return gradient, torch.func.jvp(lambda X: linalg.inv_ex(X)[0], (A,), (A.cos(),))[1]

    A = with_failures()[0, :3]
    assert_same(with_gradient(traced(function), A), with_gradient(function, A))


def test_the_kernel_runs_once_and_warns_of_ties(traced):
    def function(A):
        return linalg.eigh_generalized_ex(A, A.detach())[:2]

    with_gradient(traced(function), definite(torch.float32)[0])
    assert traced.names.count("final_cholesky.default") == 1
    with pytest.warns(torch_utp.TieWarning, match="2 items of earlier"):
        linalg.inv_ex(torch.eye(2))


def test_a_plain_call_still_raises(costs):
    step = torch.compile(lambda A: linalg.powm(A, 9.5), backend="aot_eager", fullgraph=True)
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        step(-torch.eye(2))


def test_a_graph_outlives_the_kernels(traced):
    def function(A):
        return *linalg.logm_ex(A), *linalg.polar_ex(A), *linalg.solve_ex(A, A)

    step, A = traced(function), with_failures()[0, ::3]
    expected = with_gradient(step, A)
    cuda._withdrawn[A.device] = "a fault"
    assert_same(with_gradient(step, A), expected)


def test_another_trace_masks_the_gradient_without_hooks(gpu):
    def function(A):
        return tuple(linalg.cholesky_ex(A))

    A = with_failures()[0]
    graph = make_fx(function)(A)
    assert own(graph) and not unsafe(graph)
    assert_same(with_gradient(graph, A), with_gradient(function, A))
