"""The matrix functions under autograd and torch.func, at ties."""

import functools

import pytest
import torch
from function_references import (
    FUNCTIONS,
    GENERAL,
    coefficients,
    mp_polar_p,
    mp_polar_u,
    power,
    sample,
    symmetric,
    with_spectrum,
)
from torch.autograd import forward_ad, gradcheck, gradgradcheck
from torch.func import grad, jvp, vmap
from torch.testing import assert_close

from torch_utp import linalg, polar, taylor

every_function = pytest.mark.parametrize("name", FUNCTIONS)
# The powers left out have the derivative rules of the others.
RULES = [name for name in FUNCTIONS if not name.startswith("powm") or name == "powm(1.5)"]
every_rule = pytest.mark.parametrize("name", RULES)


def identity(name, N, dtype=torch.float64):
    """The identity; for the projector, which needs a gap, ties on both sides of one."""
    values = [1, 1, 2, 2] if name == "spectral_projector" else [1] * N
    return torch.tensor(values, dtype=dtype).diag()


def check_twice(function, A, fast=True):
    A = A.clone().requires_grad_()
    assert gradcheck(function, A, check_forward_ad=True, fast_mode=fast)
    assert gradgradcheck(function, A, check_fwd_over_rev=True, fast_mode=fast)


@every_rule
@pytest.mark.filterwarnings("ignore:.*far from symmetric")  # finite differences move one entry
def test_gradcheck_at_the_identity(name):
    function = functools.partial(FUNCTIONS[name][0], api=linalg)
    check_twice(function, identity(name, 2), fast=name == "spectral_projector")


@pytest.mark.parametrize("name", [*RULES, "powm(-2)", "powm(3)"])
@pytest.mark.filterwarnings("ignore:.*far from symmetric")  # finite differences move one entry
def test_gradcheck_of_polynomials(name):
    A = torch.stack([sample(name, [1, 1, 2], 2) for _ in range(2)], 1)
    A[0, 0] = identity(name, 3)[:3, :3]
    check_twice(FUNCTIONS[name][0], A)


@pytest.mark.parametrize("wide", [False, True])
def test_gradcheck_of_rectangular_polar(wide):
    A = with_spectrum([1, 1, 2], 2, general=True, rows=4)
    check_twice(lambda A: torch.cat([X.flatten() for X in polar(A)]), A.mT if wide else A)


def third_derivatives(function, reference, A0, direction, mixes):
    """Compare nested derivatives of <G, f(A0 + x direction)> with mpmath's third coefficient."""
    expected = coefficients(reference, taylor(A0, direction, order=3))[3]
    G = torch.randn_like(expected)
    x = torch.zeros((), dtype=torch.float64)

    def forward(f):
        return lambda x: jvp(f, (x,), (torch.ones_like(x),))[1]

    def loss(x):
        return (G * function(A0 + x * direction)).sum().real

    for mix in mixes:
        nested = functools.reduce(lambda f, m: grad(f) if m == "r" else forward(f), mix, loss)
        assert_close(nested(x), 6 * (G * expected).sum().real, atol=0, rtol=1e-11)


@every_rule
@pytest.mark.parametrize(
    ("dtype", "mixes"), [(torch.float64, ["fff", "rfr"]), (torch.complex128, ["rrr", "frf"])]
)
def test_third_order_mixes(name, dtype, mixes):
    function, reference = FUNCTIONS[name]
    A = sample(name, [1, 1, 2], 2, dtype)
    third_derivatives(functools.partial(function, api=linalg), reference, *A, mixes)


@pytest.mark.parametrize(("factor", "reference"), [(0, mp_polar_u), (1, mp_polar_p)])
def test_third_order_of_tall_polar(factor, reference):
    A = with_spectrum([1, 1], 2, torch.complex128, general=True, rows=3)
    third_derivatives(lambda A: linalg.polar(A)[factor], reference, *A, ["ffr", "rrf"])


def test_third_order_of_a_steep_power():
    function, reference = power(4.5)
    A = with_spectrum([1e-8, 0.5, 1], 2)
    third_derivatives(functools.partial(function, api=linalg), reference, *A, ["rfr"])


@every_function
def test_forward_mode_agrees_with_the_next_coefficient(name):
    function, _ = FUNCTIONS[name]
    A = sample(name, [1, 1, 2], 4)
    degrees = torch.arange(1, 4).view(-1, 1, 1)
    with forward_ad.dual_level():
        F = function(forward_ad.make_dual(A[:3], degrees * A[1:]))
        assert_close(forward_ad.unpack_dual(F).tangent, degrees * function(A)[1:])


@every_function
def test_vmap_and_gradients_for_each_item(name):
    function, _ = FUNCTIONS[name]
    A = torch.stack([sample(name, [1, 1, 2 + i], 2) for i in range(3)], 1)
    G = torch.randn_like(A[:, 0])
    assert_close(vmap(function, 1, 1)(A), function(A))
    gradient = grad(lambda A: (function(A).movedim(0, -3) * G).sum())
    assert_close(vmap(gradient, 1, 1)(A), gradient(A))


@every_function
def test_jacobians_agree_and_read_the_symmetric_part(name):
    function = functools.partial(FUNCTIONS[name][0], api=linalg)
    A = sample(name, [1, 1, 2], 1)[0]
    J = torch.func.jacrev(function)(A)
    assert_close(torch.func.jacfwd(function)(A), J)
    assert torch.allclose(J, symmetric(J)) == (name not in GENERAL)


class Everything(torch.nn.Module):
    def forward(self, A):
        results = [FUNCTIONS[name][0](A) for name in (*RULES, "powm(-2)")]
        return torch.cat([*results, torch.stack([linalg.powm(A[0], 3), *linalg.polar(A[0])])])


def test_compile_without_a_graph_break():
    A = with_spectrum([1, 1, 2], 2).requires_grad_()
    actual = torch.compile(Everything(), fullgraph=True, backend="aot_eager")(A)
    expected = Everything()(A)
    G = torch.randn_like(expected)
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(F, A, G) for F in (actual, expected)))


def test_compile_with_a_changing_exponent():
    compiled = torch.compile(lambda A, p: linalg.powm(A, p), fullgraph=True, backend="eager")
    A = with_spectrum([1, 1, 2], 1)[0]
    for p in (2, 3):
        assert_close(compiled(A, p), linalg.powm(A, p))


def test_export_holds_for_other_values_and_still_checks_them():
    program = torch.export.export(Everything(), (with_spectrum([1, 2, 3], 2),)).module()
    A = with_spectrum([1e-3, 1e-3, 20], 2)
    assert_close(program(A), Everything()(A))
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        program(-A)


@every_function
def test_meta_tensors(name):
    A = torch.empty(3, 5, 4, 4, device="meta", requires_grad=True)
    F = FUNCTIONS[name][0](A)
    assert F.is_meta and F.shape == A.shape == torch.autograd.grad(F.sum(), A)[0].shape
