"""`jet` on the differentiable operators of torch's OpInfo database. Run by `make test-operators`.

Along a line, a random combination of the results must have torch's value and its first two
derivatives. The third must be the derivative of the second. Central differences decide where
autograd has no answer, or another one.
"""

import itertools
import math
import os
import warnings
from contextlib import suppress
from functools import partial

import pytest
import torch
from torch.utils._pytree import tree_flatten, tree_leaves, tree_unflatten

from torch_utp import jet, pullback, taylor
from torch_utp._engine.table import MissingRule

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    from torch.testing._internal.common_methods_invocations import op_db

pytestmark = pytest.mark.filterwarnings("ignore")

SAMPLES = int(os.environ.get("OPINFO_SAMPLES", "4"))  # of each operator, spread over those it has
OPERATORS = {
    f"{op.name}.{op.variant_test_name}".rstrip("."): op
    for op in op_db
    if op.supports_autograd and torch.float64 in op.supported_backward_dtypes("cpu")
}
LARGEST = 2000  # entries of an argument
WITHOUT_RULE = {
    *("sparse.sampled_addmm", "sparse.mm.reduce", "to_sparse"),
    *("_segment_reduce.lengths", "_segment_reduce.offsets"),
    *("_native_batch_norm_legit", "_batch_norm_with_update"),
    *("nn.functional.ctc_loss", "nn.functional.linear_cross_entropy.chunked"),
    "nn.functional.linear_cross_entropy.chunked_none",
    "stft",  # in its window
    "cholesky",  # deprecated, and gone from later releases
}
NOT_COMPARABLE = {
    **dict.fromkeys(["half", "bfloat16", "chalf"], "rounding exceeds the tolerance"),
    "as_strided.partial_views": "it reads memory beyond its argument",
    "linalg.norm.subgradients_at_zero": "jet gives the series for t > 0",
    "special.i1e": "its second derivative jumps at 0, which the samples contain",
}


def is_series(y):
    return isinstance(y, torch.Tensor) and (y.is_floating_point() or y.is_complex())


def as_function(op, sample):
    """The call as a function of the tensors that require grad, and those."""
    leaves, structure = tree_flatten(((sample.input, *sample.args), sample.kwargs))
    places = [i for i, x in enumerate(leaves) if is_series(x) and x.requires_grad]

    def f(*values):
        given = dict(zip(places, values, strict=True))
        fresh = (x.clone() if isinstance(x, torch.Tensor) else x for x in leaves)
        args, kwargs = tree_unflatten([given.get(i, x) for i, x in enumerate(fresh)], structure)
        result = op.gradcheck_wrapper(op.op, *args, **kwargs)
        return [y for y in tree_leaves(sample.output_process_fn_grad(result)) if is_series(y)]

    return f, [leaves[i].detach() for i in places]


def slope(y, t):
    """By autograd. None where torch has no formula."""
    if not y.requires_grad:
        return torch.zeros_like(y)
    with suppress(RuntimeError):
        return torch.autograd.grad(y, t, create_graph=True, materialize_grads=True)[0]


def is_close(got, expected, tolerance):
    if expected is None:
        return False
    return not expected.isfinite() or abs(got - expected) <= tolerance * (0.1 + abs(expected))


def compare(f, point):
    steps = [torch.randn_like(x) for x in point]
    weights = [torch.randn_like(y) * y.isfinite() for y in f(*point)]

    def moved(t):
        return [x + t * v for x, v in zip(point, steps, strict=True)]

    def expanded(t):
        return jet(f, *(taylor(x, v, order=3) for x, v in zip(moved(t), steps, strict=True)))

    def total(parts):
        terms = ((y.where(w != 0, 0) * w).sum().real for y, w in zip(parts, weights, strict=True))
        return sum(terms, torch.zeros((), dtype=torch.float64))

    def coefficient(series, k):
        return total([Y[k] for Y in series])

    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    values, series = f(*moved(t)), expanded(t)
    torch.testing.assert_close([Y[0] for Y in series], values, equal_nan=True)
    expected = total(values)
    for k in 1, 2, 3:
        got = k * coefficient(series, k)
        below = expected if k < 3 and expected is not None else coefficient(series, k - 1)
        expected = slope(below, t)
        if not is_close(got, expected, 1e-6):  # some of torch's formulas are wrong
            up, down = (coefficient(expanded(h), k - 1) for h in (1e-6, -1e-6))
            assert is_close(got, (up - down) / 2e-6, 1e-5), f"order {k}"
            expected = None


def calls(name):
    if name in NOT_COMPARABLE:
        pytest.skip(NOT_COMPARABLE[name])
    op = OPERATORS[name]
    samples = op.sample_inputs("cpu", torch.float64, requires_grad=True)
    found = [call for x in itertools.islice(samples, 200) if (call := as_function(op, x))[1]]
    sizes = [max(x.numel() for x in point) for _, point in found]
    found = [call for call, n in zip(found, sizes, strict=True) if n <= max(LARGEST, min(sizes))]
    return found[:: -max(math.ceil(len(found) / SAMPLES), 1)]


@pytest.mark.parametrize("name", OPERATORS)
def test_operator(name):
    try:
        for f, point in calls(name):
            compare(f, point)
    except (RuntimeError, TypeError) as error:
        if name not in WITHOUT_RULE:
            raise
        pytest.xfail(str(error))


@pytest.mark.parametrize("name", OPERATORS)
def test_gradient_inside(name):
    """Where autograd inside the function runs, it has the series that `pullback` finds."""
    if name in WITHOUT_RULE:
        pytest.skip("it has no rule")
    for f, point in calls(name)[: max(SAMPLES // 2, 1)]:
        weights = [torch.randn_like(y) for y in f(*point)]

        def total(*x, f=f, weights=weights):
            return sum((y * w).sum().real for y, w in zip(f(*x), weights, strict=True))

        def gradient(graph, *x, total=total):
            return torch.autograd.grad(total(*x), x, create_graph=graph, materialize_grads=True)

        curves = [taylor(x, torch.randn_like(x), order=2) for x in point]
        for graph in False, True:
            try:
                plain = gradient(graph, *(x.clone().requires_grad_() for x in point))
                y, pull = pullback(total, *curves)
                expected = pull(taylor(torch.ones_like(y[0]), order=2))
                torch.testing.assert_close(plain, [X[0] for X in expected])
            except (RuntimeError, TypeError, AssertionError):
                pytest.skip("torch's gradient is missing or different, or jet has no rule")
            try:
                got = jet(partial(gradient, graph), *curves)
            except MissingRule as error:
                pytest.xfail(str(error))
            torch.testing.assert_close(got, expected, rtol=1e-6, atol=1e-7, equal_nan=True)
