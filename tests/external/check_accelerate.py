"""`accelerate` on the samples and error inputs of torch's own tests of linear algebra.

Importing them is slow, so this is no part of the quick suite. `make test-accelerate` runs it.
"""

import warnings

import pytest
import torch
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from torch_utp import accelerate
from torch_utp._programs.acceleration import gains, stand_ins

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from torch.testing._internal.common_methods_invocations import op_db

pytestmark = pytest.mark.filterwarnings("ignore")

# Each of these must reach our kernels.
SERVED = {
    *("linalg.qr", "linalg.eigh", "linalg.eigvalsh", "linalg.svd", "linalg.svdvals", "svd"),
    *("linalg.cholesky", "linalg.cholesky_ex", "linalg.inv", "linalg.inv_ex", "linalg.pinv"),
    *("linalg.solve", "linalg.solve_ex", "linalg.solve_triangular", "matrix_exp"),
    *("linalg.det", "linalg.slogdet", "logdet", "linalg.matrix_rank", "linalg.cond"),
}
OTHERS = {"qr", "cholesky", "cholesky_solve", "cholesky_inverse", "pinverse"}
OPS = {
    op.full_name: op for op in op_db if op.name.startswith("linalg.") or op.name in SERVED | OTHERS
}
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]


@pytest.fixture(autouse=True)
def served(monkeypatch):
    calls, finite = [], stand_ins._finite
    monkeypatch.setattr(gains, "LEAST_BATCH", dict.fromkeys(gains.LEAST_BATCH, ([1] * 6,) * 2))
    monkeypatch.setattr(stand_ins, "_finite", lambda X: (finite(X), calls.append(1))[0])
    return calls


def without_signs(name, results):
    if name in ("linalg.eigh", "linalg.eig"):
        return [results[0], results[1].abs()]
    if name in ("svd", "linalg.svd") and results[1].numel():
        K = results[1].shape[-1]
        V = results[2] if name == "svd" else results[2].mH
        return [results[0][..., :K].abs(), results[1], V[..., :K].abs()]
    return results


def outcome(op, sample):
    """The layout of the results, their values and the gradients; or the error."""
    try:
        results = tree_leaves(op(sample.input, *sample.args, **sample.kwargs))
    except Exception as error:
        return (type(error), str(error)), []
    layout = [
        (X.dtype, X.shape, [s for s, n in zip(X.stride(), X.shape, strict=True) if n > 1])
        for X in results
    ]
    if op.name in ("linalg.solve", "linalg.solve_ex"):  # torch lays out vectors in several ways
        layout = [entry[:2] for entry in layout]
    values = without_signs(op.name, results)
    inputs = [
        X for X in tree_leaves([sample.input, sample.args]) if getattr(X, "requires_grad", False)
    ]
    terms = [X.flatten() * torch.arange(X.numel()).cos() for X in values if X.requires_grad]
    if terms:
        total = sum(X.real.sum() for X in terms)
        values = [*values, *torch.autograd.grad(total, inputs, materialize_grads=True)]
    return layout, values


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("op", OPS.values(), ids=OPS)
def test_samples(op, dtype, served):
    if not op.supports_dtype(dtype, "cpu"):
        pytest.skip("torch lacks this dtype")
    tracked = op.supports_autograd and dtype in (torch.float64, torch.complex128)
    for sample in op.sample_inputs("cpu", dtype, requires_grad=tracked):
        before = len(served)
        layout, values = accelerate()(outcome)(op, sample)
        if len(served) == before:
            continue
        expected_layout, expected = outcome(op, sample)
        assert layout == expected_layout, sample.summary()
        for X, Y in zip(values, expected, strict=True):
            size = Y.abs().max().item() if Y.numel() else 0
            bound = torch.finfo(dtype).eps ** 0.5 * size
            assert_close(X, Y, rtol=0, atol=bound, equal_nan=True)
    assert served or op.name not in SERVED


FAILING = {name: op for name, op in OPS.items() if op.error_inputs_func}


@pytest.mark.parametrize("op", FAILING.values(), ids=FAILING)
def test_error_inputs(op):
    for case in op.error_inputs("cpu"):
        sample = case.sample_input
        with pytest.raises(case.error_type, match=case.error_regex or None), accelerate():
            op(sample.input, *sample.args, **sample.kwargs)
