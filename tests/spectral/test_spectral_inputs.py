"""Points without a derivative, unusual functions and shapes, and bad arguments."""

import contextlib

import pytest
import torch
from spectral_references import distance, line

import torch_utp
from torch_utp import TieWarning, linalg

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
FUNCTIONS = {
    "funm": lambda A: torch_utp.funm(A, torch.sin),
    "svd_funm": lambda A: torch_utp.svd_funm(A, torch.sin),
    "low_rank": lambda A: torch_utp.low_rank(A, 1),
    "nearest_rotation": torch_utp.nearest_rotation,
}
each = pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)


def assert_warns_in_every_mode(function, A, category, match):
    """The value is silent. Item 1 of the batch has no derivative."""
    X = A[:1].clone().requires_grad_()
    value = function(X)
    for derive in (
        lambda: function(A),
        lambda: torch.autograd.grad(value, X, torch.ones_like(value))[0],
        lambda: torch.func.jvp(function, (A[:1],), (A[1:2],))[1],
    ):
        with pytest.warns(category, match=f"{match}.* batch item 1"):
            assert derive()[:, 0].isfinite().all()
    return value[0, 1].detach()


def with_regular(values, dtype, **options):
    return torch.stack([line([3, 2, 0.7], 2, **options), line(values, 2, **options)], 1).to(dtype)


@DTYPES
@pytest.mark.parametrize("f", [torch.relu, torch.abs, lambda w: w.clamp(max=1), lambda w: w > 0])
def test_a_kink_at_an_eigenvalue_warns(f, dtype):
    A = with_regular([0, 1, 2], dtype, rotated=f is not torch.abs)
    assert_warns_in_every_mode(lambda X: torch_utp.funm(X, f), A, UserWarning, "kink")


@DTYPES
@pytest.mark.parametrize("f", [torch.sqrt, torch.exp, lambda s: torch.relu(s - 1)])
def test_a_kink_at_a_singular_value_warns(f, dtype):
    A = with_regular([0, 1, 2], dtype, shape=(4, 3))
    assert_warns_in_every_mode(lambda X: torch_utp.svd_funm(X, f), A, UserWarning, "kink")


@pytest.mark.parametrize(
    ("name", "f"), [("funm", lambda w: w + torch.relu(w) ** 2), ("svd_funm", torch.log1p)]
)
def test_a_kink_matters_from_its_order_on(name, f):
    function, A = getattr(torch_utp, name), line([0, 1, 2], 3)
    X = A[:1].clone().requires_grad_()
    (slope,) = torch.autograd.grad(function(X, f), X, A[1:2], create_graph=True)
    nearby = A[:2] + torch_utp.taylor(1e-9 * torch.eye(3), order=1)
    assert distance(function(A[:2], f), function(nearby, f)) < 1e-8
    assert distance(slope, function(nearby, f)[1:]) < 1e-8
    for derive in (lambda: function(A, f), lambda: slope.sum().backward()):
        with pytest.warns(UserWarning, match="kink"):
            derive()


@DTYPES
@pytest.mark.parametrize("values", [[2, 1, 1], [2, 0, 0], [0, 0, 0]])
def test_a_truncation_through_a_tie(values, dtype):
    A = with_regular(values, dtype, shape=(4, 3))
    F = assert_warns_in_every_mode(lambda X: torch_utp.low_rank(X, 2), A, TieWarning, "tied")
    assert torch.dist(F, A[0, 1]).item() == pytest.approx(values[2], abs=1e-5)
    assert torch.linalg.svdvals(F)[2] < 1e-5


@DTYPES
@pytest.mark.parametrize("values", [[2, 1, -1], [2, 0, 0], [0, 0, 0], [-1, -1, -1]])
def test_an_ambiguous_rotation(values, dtype):
    A = with_regular(values, dtype)
    R = assert_warns_in_every_mode(torch_utp.nearest_rotation, A, TieWarning, "equally near")
    torch.testing.assert_close(R @ R.mT, torch.eye(3, dtype=dtype))
    assert R.det() > 0
    best = abs(values[0]) + abs(values[1]) + values[2]
    assert (R * A[0, 1]).sum().item() == pytest.approx(best, abs=1e-5)


def test_small_values_of_a_graded_matrix_are_no_tie_and_no_kink():
    A, E = torch.tensor([1, 3e-9, 1e-9]).diag(), torch.ones(3, 3)
    assert torch_utp.low_rank(torch_utp.taylor(A, E), 2)[1, 1, 2].item() == pytest.approx(1.5)
    linalg.funm(A.requires_grad_(), torch.log).trace().backward()
    torch.testing.assert_close(A.grad, A.detach().inverse())


def assigning(w):
    y = torch.zeros(w.shape)
    y[w > 0] = w[w > 0].float()
    return y


@pytest.mark.parametrize(
    "f", [assigning, torch.relu_, torch.nn.ReLU(), lambda w: w * (w > 1e-3 * w.max().detach())]
)
def test_ways_to_write_a_function(f):
    A = line([-1, 1, 1], 3).float()
    copy = A.clone()
    assert distance(torch_utp.funm(A, f), torch_utp.funm(A, torch.relu)) < 1e-6
    assert torch.equal(A, copy)


@pytest.mark.parametrize("f", [lambda w: w.softmax(-1), lambda w: w.clamp(min=1e-4 * w.max())])
def test_a_function_that_mixes_values_has_only_a_value(f):
    A = line([-1, 1, 2], 2).requires_grad_()
    w, V = torch.linalg.eigh(A[0])
    F = linalg.funm(A[0], f)
    torch.testing.assert_close(F, V * f(w) @ V.mT)
    for derive in (F.sum().backward, lambda: torch_utp.funm(A, f)):
        with pytest.raises(ValueError, match="each value alone"):
            derive()


def test_a_custom_function_is_not_followed():
    class Straight(torch.autograd.Function):
        forward = staticmethod(lambda ctx, w: w.round())
        backward = staticmethod(lambda ctx, bar: bar)

    F = linalg.funm(torch.eye(2, requires_grad=True), Straight.apply)
    with pytest.raises(NotImplementedError, match="custom autograd"):
        F.sum().backward()


@each
@pytest.mark.parametrize("shape", [(2, 0, 3, 3), (1, 2, 0, 0), (2, 0, 0), (3, 2, 1, 1)])
def test_small_and_empty_shapes(function, shape):
    A = torch.rand(shape, requires_grad=True)
    F = function(A)
    F.sum().backward()
    assert F.shape == A.grad.shape == shape and A.grad.isfinite().all()


@each
@pytest.mark.parametrize("D", [1, 3])
def test_an_item_that_is_not_finite_spoils_only_itself(function, D):
    A = torch.stack([line([3, 1, 0.5], D)] * 2, 1)
    A[0, 1, 0, 0] = torch.nan
    F = function(A.requires_grad_())
    F.sum().backward()
    assert F[0, 1].isnan().all() and A.grad[:, 0].isfinite().all()
    torch.testing.assert_close(F[:, 0], function(A[:, 0]))


@each
def test_half_precision_is_computed_in_float32(function):
    A = line([3, 1, 0.5], 2).bfloat16()
    for context in contextlib.nullcontext(), torch.autocast(A.device.type):
        with context:
            F = function(A)
        assert torch.equal(F, function(A.float()))


def test_the_ends_of_the_range_of_ranks():
    A = torch.randn(2, 4, 3)
    assert not torch_utp.low_rank(A, 0).any()
    assert torch.equal(torch_utp.low_rank(A, 3), A) and torch.equal(torch_utp.low_rank(A, 9), A)


@pytest.mark.parametrize(
    ("call", "error", "match"),
    [
        (lambda A: linalg.funm(A, "log"), TypeError, "must be a function"),
        (lambda A: linalg.funm(A, torch.sum), ValueError, "shape of its argument"),
        (lambda A: linalg.funm(A[:2], torch.exp), ValueError, "must be square"),
        (lambda A: linalg.low_rank(A, -1), ValueError, "at least 0"),
        (lambda A: linalg.low_rank(A, 1.0), TypeError, "integer"),
        (lambda A: linalg.nearest_rotation(A.cfloat()), TypeError, "must be real"),
    ],
)
def test_bad_arguments(call, error, match):
    with pytest.raises(error, match=match):
        call(torch.eye(3))
