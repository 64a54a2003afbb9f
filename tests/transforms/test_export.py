"""Capturing a program: export, tracing, functionalize and meta tensors."""

import io

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from transform_samples import CASES, CORE, close, slope

import torch_utp


class Program(torch.nn.Module):
    """The results of several functions, each on its own input."""

    def __init__(self, *names):
        super().__init__()
        self.cases = [CASES[name] for name in names]

    def inputs(self, batch):
        return [case.input(batch) for case in self.cases]

    def forward(self, inputs):
        results = [case.function(A) for case, A in zip(self.cases, inputs, strict=True)]
        return [X for result in results for X in result if X.is_floating_point()]


def assert_same_derivatives(captured, function, inputs):
    def derivatives(f):
        results, transpose = torch.func.vjp(f, inputs)
        moves = [A.sin() for A in inputs]
        return results, transpose(results), torch.func.jvp(f, (inputs,), (moves,))[1]

    close(derivatives(captured), derivatives(function))


@pytest.mark.filterwarnings("ignore:.*LeafSpec.* is deprecated")
@pytest.mark.parametrize(
    ("strict", "names"),
    [(False, ("qr_complete", "eigh")), (True, ("qr_ex", "eigh_ex"))],
)
def test_export_with_a_dynamic_batch_saves_loads_and_differentiates(strict, names):
    program, batch = Program(*names), torch.export.Dim("batch")
    exported = torch.export.export(
        program, (program.inputs(5),), dynamic_shapes=([{1: batch}] * len(names),), strict=strict
    )
    file = io.BytesIO()
    torch.export.save(exported.run_decompositions({}), file)
    file.seek(0)
    loaded = torch.export.load(file).module()
    close(loaded(inputs := program.inputs(1)), program(inputs))
    assert_same_derivatives(loaded, program, program.inputs(7))


def test_export_inside_and_outside_other_transforms():
    def function(A):
        return CASES["qr"].function(A).R

    def tangents(A):
        return torch.func.jvp(torch.vmap(function, 1, 1), (A,), (A.sin(),))[1]

    def exported(forward):
        module = torch.nn.Module()
        module.forward = forward
        return torch.export.export(module, (CASES["qr"].input(2),)).module()

    A = CASES["qr"].input(2)
    expected, program = slope(function, A, A.sin()), exported(function)
    close(exported(tangents)(A), expected)
    close(torch.func.functionalize(tangents)(A), expected)
    close(torch.vmap(program)(A[None])[0], function(A))
    close(torch.compile(program, backend="aot_eager", fullgraph=True)(A), function(A))
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(program(forward_ad.make_dual(A, A.sin())))[1], expected)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has no TorchScript")
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_jit_trace_records_the_operators():
    program = Program("qr", "qr_complete", "eigh")
    traced = torch.jit.trace(
        program, ([A.requires_grad_() for A in program.inputs(2)],), strict=False
    )
    inputs = [A.requires_grad_() for A in program.inputs(2)]

    def gradients(function):
        results = function(inputs)
        return results, torch.autograd.grad(results, inputs, [X.cos() for X in results])

    close(gradients(traced), gradients(program))


@pytest.mark.parametrize("name", ["qr", "eigh"])
def test_make_fx_of_a_gradient(name):
    case = CASES[name]
    graph = make_fx(lambda X: torch.func.grad(case.loss)(X))(case.input())
    A, dA = case.input(), 0.2 * case.input()
    close((graph(A) * dA).sum(), slope(case.loss, A, dA), 1e-9)


@pytest.mark.parametrize("name", CORE[:-1])
def test_functionalize_inside_and_outside_derivatives(name):
    case, functionalize = CASES[name], torch.func.functionalize
    A, dA = case.input(), 0.2 * case.input()
    expected = slope(case.loss, A, dA)
    close((torch.func.grad(functionalize(case.loss))(A) * dA).sum(), expected, 1e-9)
    close((functionalize(torch.func.grad(case.loss))(A) * dA).sum(), expected, 1e-9)
    close(torch.func.jvp(functionalize(case.loss), (A,), (dA,))[1], expected, 1e-9)


@pytest.mark.parametrize("name", CASES)
def test_meta_tensors(name):
    def layouts(A):
        results = case.function(A.requires_grad_())
        results = [results] if isinstance(results, torch.Tensor) else list(results)
        results += torch.autograd.grad(results[0].real.sum(), A)
        assert all(X.device == A.device for X in results)
        return [(X.shape, X.dtype) for X in results]

    case = CASES[name]
    A = case.input(2)
    assert layouts(A.to("meta")) == layouts(A)


def test_the_profiler_sees_the_operators():
    A = CASES["qr"].input()
    with torch.autograd.profiler.profile() as profile:
        CASES["qr"].function(A)
    assert "torch_utp::qr" in {event.name for event in profile.function_events}


@pytest.mark.parametrize("driver", ["derivative", "laplacian"])
def test_a_driver_exports(driver):
    class Program(torch.nn.Module):
        def forward(self, x):
            along = (torch.ones_like(x), 2) if driver == "derivative" else ()
            return getattr(torch_utp, driver)(lambda x: x.sin().sum(), x, *along)

    x, y = torch.randn(2, 3, dtype=torch.float64)
    torch.testing.assert_close(torch.export.export(Program(), (x,)).module()(y), -y.sin().sum())
