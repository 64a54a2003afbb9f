"""Shapes, layouts, scales and bad input."""

import pytest
import torch
from function_references import FUNCTIONS, GENERAL, error, sample, symmetric, with_spectrum
from torch.linalg import LinAlgError
from torch.testing import assert_close

from torch_utp import expm, linalg, logm, polar, powm, spectral_projector, sqrtm, taylor
from torch_utp._runtime.backends import choice

every_function = pytest.mark.parametrize("name", FUNCTIONS)
DEFINITE = ["sqrtm", "invsqrtm", "logm", "powm(0.3)", "powm(-1.25)", "powm(1.5)"]
# f(c A) = c**degree f(A)
DEGREES = {
    "sqrtm": 0.5,
    "invsqrtm": -0.5,
    "logm": 0,
    "powm(0.3)": 0.3,
    "powm(-1.25)": -1.25,
    "powm(1.5)": 1.5,
    "polar.U": 0,
    "polar.P": 1,
    "spectral_projector": 0,
}


def batch(name, D, count=6):
    return torch.stack([sample(name, [1, 1, 2 + i], D) for i in range(count)], 1)


def with_gradient(function, A, G=None):
    A = A.detach().requires_grad_()
    F = function(A)
    return F.detach(), torch.autograd.grad(F, A, torch.ones_like(F) if G is None else G)[0]


@every_function
@pytest.mark.parametrize("D", [1, 3])
def test_batch_axes_and_strides(name, D):
    function, _ = FUNCTIONS[name]
    A = batch(name, D)
    items = [with_gradient(function, A[:, i]) for i in range(6)]
    expected = [torch.stack(X, 1).unflatten(1, (2, 3)) for X in zip(*items, strict=True)]
    A = A.unflatten(1, (2, 3))
    reversed_strides = A.permute(4, 3, 2, 1, 0).contiguous().permute(4, 3, 2, 1, 0)
    for view in (A, reversed_strides, A.repeat_interleave(2, -1)[..., ::2]):
        before = view.clone()
        assert_close(with_gradient(function, view), expected)
        assert torch.equal(view, before)
    assert_close(function(A[:, :1].expand_as(A)), expected[0][:, :1].expand_as(A))


@every_function
def test_lazy_conjugates_and_complex64(name):
    function, _ = FUNCTIONS[name]
    A = sample(name, [1, 1, 2], 3, torch.complex128)
    assert_close(function(A.conj()), function(A).conj())
    assert_close(function(A.cfloat()), function(A).cfloat(), atol=1e-4, rtol=0)


@every_function
@pytest.mark.parametrize("shape", [(2, 0, 3, 3), (1, 2, 0, 3, 3), (3, 2, 0, 0)])
def test_empty(name, shape):
    function, _ = FUNCTIONS[name]
    if name == "spectral_projector" and shape[-1] == 0:
        function = lambda A: spectral_projector(A, 0, 0)  # noqa: E731
    assert [X.shape for X in with_gradient(function, torch.empty(shape))] == [shape] * 2


def test_polar_without_rows_or_columns():
    assert [X.shape for X in polar(torch.empty(2, 3, 0))] == [(2, 3, 0), (2, 0, 0)]
    assert torch.equal(polar(torch.empty(2, 0, 3)).P, torch.zeros(2, 3, 3))


@pytest.mark.parametrize("name", DEGREES)
@pytest.mark.parametrize("D", [1, 2, 4])
@pytest.mark.parametrize(
    ("dtype", "scale"),
    [
        (torch.float64, 1e200),
        (torch.float64, 1e-200),
        (torch.float32, 1e22),
        (torch.float32, 1e-22),
    ],
)
def test_extreme_scales(name, D, dtype, scale):
    function, degree = FUNCTIONS[name][0], DEGREES[name]
    A = sample(name, [1, 1, 2], D)
    G = torch.randn_like(A)
    F, gradient = with_gradient(function, A, G)
    if name == "logm":
        F[0] += torch.tensor([scale] * 3, dtype=A.dtype).log().diag()
    weight = scale ** ((1 - degree) / 2)  # keeps the cotangent and the gradient in range
    actual = with_gradient(function, (scale * A).to(dtype), (weight * G).to(dtype))
    bound = 200 * torch.finfo(dtype).eps
    assert error(actual[0].double() / scale**degree, F) < bound
    assert error(actual[1].double() * weight, gradient) < bound


@pytest.mark.parametrize(("dtype", "scale"), [(torch.float64, 1e200), (torch.float32, 1e24)])
def test_terms_far_below_the_base_do_not_underflow(dtype, scale):
    A = with_spectrum([1, 1, 2], 3)
    units = torch.tensor([scale, 1, 1 / scale], dtype=A.dtype).view(-1, 1, 1)
    actual = powm((A * units).to(dtype), 1.25).double() / units / scale**0.25
    assert error(actual, powm(A, 1.25)) < 200 * torch.finfo(dtype).eps


def test_slow_terms_beside_a_small_eigenvalue_do_not_overflow():
    A0 = torch.tensor([1, 2.0**-18]).diag()
    L = logm(taylor(A0, 2.0**-18 * torch.eye(2), order=12))
    assert_close(L[1:, 1, 1], -((-1.0) ** torch.arange(1, 13)) / torch.arange(1, 13))


@every_function
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize(("D", "d"), [(1, 0), (3, 0), (3, 1)])
def test_a_bad_item_stays_alone(name, bad, D, d):
    function, _ = FUNCTIONS[name]
    A = batch(name, D, 3)
    expected = with_gradient(function, A)
    A[d, 1, 0, 1] = bad
    actual = with_gradient(function, A)
    assert not actual[0][d, 1].isfinite().all()
    for X, Y in zip(actual, expected, strict=True):
        assert torch.equal(X[:, ::2], Y[:, ::2])


@pytest.mark.parametrize("name", DEFINITE)
@pytest.mark.parametrize(
    ("values", "cause"),
    [([-1, 1, 2], "negative"), ([-3, -2, -1], "negative"), ([0, 1, 2], "singular")],
)
def test_not_positive_definite(name, values, cause):
    if cause == "singular" and DEGREES[name] > 0:
        cause = "rank changes"
    A = batch(name, 2)
    A[:, 4] = with_spectrum(values, 2)
    with pytest.raises(LinAlgError, match=rf"\.{name[:4]}") as caught:
        FUNCTIONS[name][0](A.unflatten(1, (2, 3)))
    assert all(text in str(caught.value) for text in ("item (1, 1)", cause))


@pytest.mark.parametrize("name", ["powm(-2)", "invsqrtm", "logm", "powm(-1.25)"])
@pytest.mark.parametrize("values", [[0, 1, 2], [0, 0, 1], [0, 0, 0]])
def test_singular(name, values):
    A = batch(name, 1)
    A[:, 2] = sample(name, values, 1)
    with pytest.raises(LinAlgError, match=r"singular.*batch item 2"):
        FUNCTIONS[name][0](A)


@pytest.mark.parametrize("cut", [(0, 1), (1, 3)])
@pytest.mark.parametrize("scale", [0, 1e-200, 1, 1e200])
def test_projector_through_a_tie(cut, scale):
    A = torch.stack([with_spectrum([1, 2, 3], 2), scale * with_spectrum([1, 1, 3], 2)], 1)
    with pytest.raises(LinAlgError, match="tie in batch item 1: eigenvalues 0 and 1"):
        spectral_projector(A, *cut)


def test_constant_results_have_zero_gradients():
    A = with_spectrum([0, 0, 0], 2)
    identity = taylor(torch.eye(3).to(A), order=1)
    for function, expected in [
        (lambda A: powm(A, 0), identity),
        (lambda A: spectral_projector(A, 0, 3), identity),
        (lambda A: spectral_projector(A, 1, 1), 0 * identity),
    ]:
        assert_close(with_gradient(function, A), (expected, torch.zeros_like(A)))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([[800, 0], [0, 1]], "overflows"),
        ([[0, 1e17], [-1e17, 0]], "no correct digit"),
        ([[-1e200, 1e200], [1e200, -1e200]], "no correct digit"),
        ([[1e17j, 0], [0, 0]], "no correct digit"),
    ],
)
def test_exponential_out_of_reach(rows, cause):
    A = torch.tensor([[[0, 0], [0, 0]], rows], dtype=torch.complex128)
    with pytest.raises(LinAlgError, match="batch item 1") as caught:
        linalg.expm(A if A.imag.any() else A.real)
    assert cause in str(caught.value)


@pytest.mark.parametrize("p", [2.5, -2.5])
def test_fractional_power_overflows(p):
    with pytest.raises(LinAlgError, match="overflows in batch item 1"):
        linalg.powm(torch.tensor([1, 1e20 if p > 0 else 1e-20]).view(2, 1, 1), p)


@pytest.mark.parametrize("name", [name for name in FUNCTIONS if name not in GENERAL])
@pytest.mark.parametrize("D", [1, 3])
def test_the_symmetric_part_is_read_with_a_warning(name, D):
    function, _ = FUNCTIONS[name]
    A = batch(name, D)
    A[-1, 3, 0, 1] += 0.5
    with pytest.warns(UserWarning, match="far from symmetric in batch item 3") as caught:
        F = function(A)
    assert ("hermitian=False" in str(caught[0].message)) == (name != "spectral_projector")
    assert_close(F, function(symmetric(A)))
    assert torch.equal(F, F.mT)


@every_function
def test_results_can_be_changed_in_place(name):
    function, _ = FUNCTIONS[name]
    A = batch(name, 2).unflatten(1, (2, 3)).requires_grad_()
    assert_close(function(A).mul_(2), 2 * function(A))


def test_half_precision_is_computed_in_float32():
    assert_close(linalg.sqrtm(4 * torch.eye(2, dtype=torch.bfloat16)), 2 * torch.eye(2))


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        (lambda A: sqrtm(A[0]), ValueError, "Taylor coefficients"),
        (lambda A: expm(A[..., :2]), ValueError, "square"),
        (lambda A: logm(A.long()), TypeError, "dtype"),
        (lambda A: linalg.polar(A[0, 0]), ValueError, "shape"),
        (lambda A: powm(A, torch.tensor(0.5)), TypeError, r"expm\(p \* logm"),
        (lambda A: sqrtm(A, hermitian=None), TypeError, "True or False"),
        (lambda A: powm(A, 1j), TypeError, "real"),
        (lambda A: powm(A, torch.nan), ValueError, "finite"),
        (lambda A: spectral_projector(A, 2, 1), ValueError, "no range"),
        (lambda A: spectral_projector(A, 0, 4), ValueError, "no range"),
        (lambda A: spectral_projector(A, -4, 1), ValueError, "at least -3"),
        (lambda A: spectral_projector(A, 0.0, 1), TypeError, "integer"),
    ],
)
def test_bad_arguments(call, kind, text):
    with pytest.raises(kind, match=text):
        call(with_spectrum([1, 2, 3], 2))


@pytest.mark.parametrize("name", ["invsqrtm", "powm(1.5)", "polar.U", "spectral_projector"])
def test_backends_agree(name, backend):
    function, _ = FUNCTIONS[name]
    A = batch(name, 2, 3)
    A[0, 1, 0, 0] = torch.nan
    actual = with_gradient(function, A)
    with choice.forced("blocked"):
        assert_close(actual, with_gradient(function, A), atol=1e-12, rtol=0, equal_nan=True)
