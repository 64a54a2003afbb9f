"""Every rule against torch's own operator.

The reference uses only values of the operator: it interpolates them along the curve. So it does
not depend on torch's higher derivatives, some of which are missing or wrong.
"""

import re

import numpy as np
import pytest
import torch
from jet_samples import SAMPLES, VALUE_DEPENDENT, compile_sample
from torch.utils._pytree import tree_leaves

from torch_utp import jet
from torch_utp._engine import table

pytestmark = pytest.mark.filterwarnings(r"ignore:(torch\.\w+ is deprecated|\w+\(\) is in beta)")

NAMES = table.operator_names(table.RULES)  # before any test adds a rule
RADIUS = 0.01
NODES = np.cos(np.pi * (np.arange(11) + 0.5) / 11)
FIT = np.linalg.inv(np.vander(NODES, increasing=True))[:4] / RADIUS ** np.arange(4)[:, None]


def is_series(tensor):
    return tensor.is_floating_point() or tensor.is_complex()


def interpolated(f, curves):
    def at(t):
        return tree_leaves(f(*(sum(c * t**d for d, c in enumerate(X)) for X in curves)))

    results = []
    for centre, *values in zip(at(0.0), *(at(RADIUS * t) for t in NODES.tolist()), strict=True):
        if is_series(centre):
            fit = torch.tensor(FIT).to(centre.dtype)
            higher = torch.tensordot(fit[1:], torch.stack(values) - centre, 1)
            centre = torch.cat([centre[None], higher])
        results.append(centre)
    return results


def assert_series_close(got, expected):
    """Each coefficient is as close as the interpolation allows: it loses 1/RADIUS per order."""
    for a, b in zip(tree_leaves(got), expected, strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        if not is_series(b):
            assert torch.equal(a, b)
        elif b.numel():
            for d, tolerance in enumerate([1e-13, 1e-10, 1e-8, 1e-6]):
                scale = 1 + b[: d + 1].abs().max().item()
                torch.testing.assert_close(a[d], b[d], rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("sample", SAMPLES)
def test_rule_agrees_with_the_operator(sample):
    f, curves = compile_sample(sample)
    before = [X.clone() for X in curves]
    assert_series_close(jet(f, *curves), interpolated(f, curves))
    for k, X in enumerate(curves if len(curves) > 1 else []):

        def others_constant(value, k=k):
            return f(*(value if j == k else Y[0] for j, Y in enumerate(curves)))

        assert_series_close(jet(others_constant, X), interpolated(others_constant, [X]))
    assert all(map(torch.equal, curves, before))


@pytest.mark.parametrize("sample", SAMPLES)
def test_rule_at_fewer_coefficients_and_in_float32(sample):
    f, curves = compile_sample(sample)
    torch.set_default_dtype(torch.float32)
    curves = [X.float() for X in curves]
    full = tree_leaves(jet(f, *curves))
    assert [y.dtype for y in full] == [y.dtype for y in tree_leaves(f(*(X[0] for X in curves)))]
    for D in (1, 2):
        for a, b in zip(tree_leaves(jet(f, *(X[:D] for X in curves))), full, strict=True):
            torch.testing.assert_close(a, b[:D] if is_series(b) else b, rtol=1e-3, atol=1e-4)


def real_total(outputs):
    leaves = [y for y in tree_leaves(outputs) if is_series(y)]
    parts = [torch.view_as_real(y.resolve_conj()) if y.is_complex() else y for y in leaves]
    return sum((y.flatten() * torch.arange(y.numel()).cos()).sum() for y in parts)


@pytest.mark.parametrize("sample", SAMPLES)
def test_gradient_of_rule(sample):
    f, curves = compile_sample(sample)
    curves = [X[:3].requires_grad_() for X in curves]
    total = real_total(jet(f, *curves))
    if not getattr(total, "requires_grad", False):
        assert not any(y[1:].any() for y in tree_leaves(jet(f, *curves)) if is_series(y))
        return
    steps = [torch.randn_like(X) for X in curves]
    if re.search(r"\bL\.(eigh|eigvalsh|cholesky)\(", sample):
        # As in torch, their gradient holds for steps that keep the matrix symmetric.
        steps = [X + X.mT if X.ndim > 2 and X.shape[-1] == X.shape[-2] else X for X in steps]
    gradients = torch.autograd.grad(total, curves, materialize_grads=True)
    slope = sum((g * step).sum() for g, step in zip(gradients, steps, strict=True))
    with torch.no_grad():
        up, down = (
            real_total(jet(f, *(X + h * step for X, step in zip(curves, steps, strict=True))))
            for h in (1e-6, -1e-6)
        )
    torch.testing.assert_close(slope, (up - down) / 2e-6, rtol=1e-6, atol=1e-6)


@pytest.mark.filterwarnings("ignore:There is a performance drop", "ignore:torch.searchsorted")
@pytest.mark.parametrize("sample", [s for s in SAMPLES if s not in VALUE_DEPENDENT])
def test_rule_under_vmap(sample):
    f, curves = compile_sample(sample)
    batch = [torch.stack([X[:3], 0.97 * X[:3]]) for X in curves]
    got = torch.func.vmap(lambda *X: jet(f, *X), randomness="same")(*batch)
    expected = jet(f, *(X[1] for X in batch))
    for a, b in zip(tree_leaves(got), tree_leaves(expected), strict=True):
        torch.testing.assert_close(a[1], b)


def test_samples_reach_every_rule(monkeypatch):
    reached = set()

    def recording(operator, rule):
        def recorded(*args, **kwargs):
            reached.add(operator)
            return rule(*args, **kwargs)

        return recorded

    for operator, rule in table.RULES.items():
        monkeypatch.setitem(table.RULES, operator, recording(operator, rule))
    for sample in SAMPLES:
        f, curves = compile_sample(sample)
        jet(f, *(X[:2] for X in curves))
    assert table.operator_names(reached) == NAMES
