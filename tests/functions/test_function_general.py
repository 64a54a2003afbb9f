"""The principal functions of general matrices: hermitian=False."""

import contextlib
import functools
import math

import mpmath as mp
import pytest
import torch
from function_references import FUNCTIONS, coefficients, error, unitary, with_spectrum
from torch.autograd import gradcheck, gradgradcheck
from torch.func import grad, jvp, vmap
from torch.linalg import LinAlgError
from torch.testing import assert_close

import torch_utp
from torch_utp import linalg, taylor
from torch_utp._runtime import passes
from torch_utp._runtime.backends import choice

POWERS = {"sqrtm": 0.5, "invsqrtm": -0.5, "logm": None, "powm(0.3)": 0.3, "powm(-1.25)": -1.25}
POWERS |= {"powm(1.5)": 1.5, "powm(3)": 3, "powm(-2)": -2}
every_function = pytest.mark.parametrize("name", POWERS)
fractional = pytest.mark.parametrize("name", list(POWERS)[:6])
every_rule = pytest.mark.parametrize("name", ["sqrtm", "logm", "powm(-1.25)"])
both_precisions = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def in_both_ways(function, A):
    with choice.forced("blocked"):
        blocked = function(A)
    return function(A), blocked


@pytest.fixture(params=["kernels", "blocked"])
def way(request):
    with choice.forced("blocked") if request.param == "blocked" else contextlib.nullcontext():
        yield


def call(name, A, api=torch_utp):
    if name.startswith("powm"):
        return api.powm(A, POWERS[name], hermitian=False)
    return getattr(api, name)(A, hermitian=False)


@functools.cache
def _eig(rows):
    w, V = mp.eig(mp.matrix(rows))
    return w, V, V**-1


def power(p, A):
    """By eigenvectors, which exist at the points t > 0 that `coefficients` samples."""
    w, V, W = _eig(tuple(map(tuple, A.tolist())))
    return V * mp.diag([mp.log(x) if p is None else x ** mp.mpf(p) for x in w]) * W


def reference(name, A):
    return power(POWERS[name], A)


def jordan(N, value):
    return value * torch.eye(N, dtype=torch.float64) + torch.ones(N - 1).diag(1)


def rotation(angle):
    c, s = math.cos(angle), math.sin(angle)
    return torch.tensor([[c, -s], [s, c]], dtype=torch.float64)


def turned(A):
    Q = unitary(len(A), len(A), A.dtype)
    return Q @ A @ Q.mH


def scaled(left, right):
    d = torch.tensor([1e-6, 1, 1e-12], dtype=torch.float64)
    return d[:, None] ** left * (2 * torch.eye(3) + torch.randn(3, 3) / 3) * d**right


BASES = {
    "scalar": lambda: 2 * torch.eye(3, dtype=torch.float64),
    "Jordan block": lambda: jordan(3, 2).mT,
    "turned Jordan block": lambda: turned(jordan(4, 1)),
    "defective pair": lambda: turned(torch.kron(jordan(2, 1), rotation(2.5))),
    "far from normal": lambda: torch.tensor([[1, 1e3, 10], [0, 2, 1e3], [0, 0, 1]]).double(),
    "complex": lambda: turned(jordan(3, 0) + (1j - 1) * torch.eye(3)),
    "graded": lambda: scaled(1, 1),
}


@both_precisions
def test_root_of_a_product(dtype):
    def trace(t):
        B = t.new_tensor([[1, 0], [0, 4]])
        A = B @ (B + (0.05 + t) * t.new_tensor([[0, 1], [1, 0]]))
        return linalg.sqrtm(A, hermitian=False).trace()

    # The trace of the root of a 2×2 matrix is √(tr A + 2 √det A).
    root = math.sqrt(16 - 4 * 0.05**2)
    t, slope = torch.zeros((), dtype=dtype), -4 * 0.05 / root / math.sqrt(17 + 2 * root)
    assert slope == pytest.approx(-0.0100036, abs=5e-8)
    for actual in (grad(trace)(t), torch_utp.derivative(trace, t)):
        assert actual.item() == pytest.approx(slope, rel=100 * torch.finfo(dtype).eps)


@both_precisions
@pytest.mark.parametrize("angle", [0.004, 1e-9, 3.0])
def test_logarithm_of_a_rotation(dtype, angle, way):
    def entry(t):
        A = torch.stack([t.cos(), -t.sin(), t.sin(), t.cos()]).view(2, 2)
        return linalg.logm(A, hermitian=False)[1, 0]

    t, bound = torch.tensor(angle, dtype=dtype), 100 * torch.finfo(dtype).eps
    assert_close(entry(t), t, atol=0, rtol=bound)
    assert_close(grad(entry)(t), torch.ones_like(t), atol=0, rtol=bound)
    series = taylor(t, torch.ones_like(t), order=2)
    assert_close(torch_utp.jet(entry, series), series, atol=10 * bound, rtol=0)


@pytest.mark.parametrize("base", BASES)
def test_coefficients(base):
    A0 = BASES[base]()
    A = torch.randn(3, *A0.shape, dtype=A0.dtype) * (A0 if base == "graded" else 1)
    A[0] = A0
    for name in list(POWERS)[:6]:
        expected = coefficients(functools.partial(reference, name), A)
        for F in in_both_ways(functools.partial(call, name), A):
            assert F.dtype == A.dtype and error(F, expected) < 1e-12


STEEP = {
    "decaying": lambda: turned(torch.tensor([1, 1e-3, 1e-6]).double().diag() + 1e-3 * jordan(3, 0)),
    "rotations": lambda: turned(torch.block_diag(rotation(2.8), 1e-6 * rotation(1))),
    "defective": lambda: turned(torch.block_diag(jordan(3, 1), jordan(1, 1e-6))),
}


@pytest.mark.parametrize("base", STEEP)
def test_high_powers_of_ill_conditioned_series(base):
    """The terms of the fraction are up to 1e16, and those of the power are near 1."""
    A0 = STEEP[base]()
    A = torch.cat([A0[None], torch.randn(3, *A0.shape, dtype=A0.dtype)])
    for p, bound in (2.5, 1e-7), (4.3, 1e-11):
        expected = coefficients(functools.partial(power, p), A)
        batch = torch.stack([taylor(torch.eye(len(A0)).double(), order=3), A], 1)
        for F in in_both_ways(functools.partial(torch_utp.powm, p=p, hermitian=False), batch):
            assert error(F[:, 1], expected) < bound


def test_autograd_through_a_high_power_of_an_ill_conditioned_matrix():
    A = taylor(STEEP["decaying"](), torch.randn(3, 3, dtype=torch.float64), order=3)
    expected = coefficients(functools.partial(power, 4.3), A)

    def entry(t):
        return linalg.powm(torch_utp.evaluate(A, t), 4.3, hermitian=False)[0, 1]

    third = grad(grad(grad(entry)))(A.new_zeros(()))
    assert abs(third - 6 * expected[3, 0, 1]) < 1e-10 * expected[3].abs().max()


def test_a_high_power_that_would_lose_its_digits_is_refused():
    A = taylor(
        torch.block_diag(rotation(3.14), jordan(1, 1e-6)), torch.ones(3, 3).double(), order=3
    )
    with pytest.raises(LinAlgError, match=r"ill-conditioned.*near the negative real axis"):
        torch_utp.powm(A, 4.3, hermitian=False)
    expected = coefficients(functools.partial(power, 4.3), A[:2])
    assert error(torch_utp.powm(A[:2], 4.3, hermitian=False), expected) < 1e-11


@pytest.mark.parametrize("p", [0.3, -0.5, 40.25, -1000.5])
def test_powers_of_every_size_and_scale(p):
    order = int(min(600, 900 / abs(p)))
    scales = torch.tensor([2.0**-order, 1, 2.0**order], dtype=torch.float64).view(3, 1, 1)
    function = functools.partial(linalg.powm, p=p, hermitian=False)
    for F in in_both_ways(function, scales * rotation(2)):
        assert error(F, scales**p * rotation(2 * p)) < 2e-15 * (4 + abs(p))


def test_the_kernels_take_structured_matrices(monkeypatch):
    """The usual shift stalls on a cycle. Entries that are zero by structure stay so."""
    monkeypatch.setattr(passes, "only", lambda *_: pytest.fail("an item took a second pass"))
    eye, order = torch.eye(5, dtype=torch.float64), torch.tensor([3, 0, 4, 1, 2])
    triangle = eye * torch.tensor([1, 1e-2, 3, 1, 7]) + torch.randn_like(eye).tril(-1)
    motion = torch.block_diag(rotation(3), rotation(-1), jordan(1, 1))
    motion[:4, 4] = 1e6
    A = torch.stack([eye.roll(1, 0), triangle, triangle[order][:, order], motion, motion.mT])
    S = linalg.sqrtm(A, hermitian=False)
    assert error(S @ S, A) < 1e-13 and (torch.linalg.eigvals(S).real > 0).all()
    assert (S[1:][A[1:] == 0] == 0).all()


@every_function
@both_precisions
def test_high_orders_at_a_jordan_block(name, dtype, way):
    """Entry (0, k) of coefficient d of f(J + t I) is f⁽ᵏ⁺ᵈ⁾ / (k! d!)."""
    p, A = POWERS[name], taylor(jordan(5, 2), torch.eye(5).double(), order=3 if "3)" in name else 8)
    f = mp.taylor(mp.log if p is None else lambda x: x ** mp.mpf(p), 2, 12)
    rows = [[float(f[k + d]) * math.comb(k + d, d) for k in range(5)] for d in range(len(A))]
    actual = call(name, A.to(dtype))[:, 0]
    assert error(actual, A.new_tensor(rows)) < 500 * torch.finfo(dtype).eps


def test_a_long_series_that_starts_at_the_identity(way):
    """Its base needs no root, but the powers of its terms cancel. It is 1 / (1 + t)."""
    d = torch.arange(48, dtype=torch.float64)
    L = torch_utp.logm(((-1) ** d).view(-1, 1, 1), hermitian=False)
    assert_close(L[1:, 0, 0], (-1) ** d[1:] / d[1:], atol=0, rtol=1e-13)


@every_function
def test_symmetric_input_agrees_with_the_default(name):
    A = with_spectrum([1e-2, 1, 1], 3, torch.complex128)
    assert error(call(name, A), FUNCTIONS[name][0](A)) < 1e-12


def test_badly_scaled_rows_and_columns(way):
    A = scaled(1, -1)
    expected = coefficients(functools.partial(reference, "logm"), A[None])[0]
    assert_close(linalg.logm(A, hermitian=False), expected, atol=0, rtol=1e-12)


@pytest.mark.parametrize("N", [17, 64, 140])
@pytest.mark.parametrize("defective", [False, True])
def test_a_large_matrix(defective, N):
    S = turned(jordan(N, 3)) if defective else 2 * torch.eye(N) + torch.randn(N, N).double() / 12
    E = torch.randn_like(S)
    assert error(call("sqrtm", taylor(S @ S, S @ E + E @ S)), taylor(S, E)) < 1e-12


@pytest.mark.parametrize(
    ("name", "D", "dtype"),
    [("sqrtm", 1, torch.complex128), ("logm", 2, torch.float64), ("powm(-1.25)", 1, torch.float64)],
)
def test_gradcheck(name, D, dtype):
    A = torch.randn(D, 2, 2, 2, dtype=dtype)
    A[0] = torch.stack([jordan(2, 1), rotation(2)]) * (1 + 0.1j if dtype.is_complex else 1)
    function = functools.partial(call, name)
    assert gradcheck(function, A.requires_grad_(), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(function, A, check_fwd_over_rev=True, fast_mode=True)


@every_rule
def test_third_order_mixes(name, way):
    A, E = jordan(2, 1) * (1 + 1j), torch.randn(2, 2, dtype=torch.complex128)
    expected = coefficients(functools.partial(reference, name), taylor(A, E, order=3))[3]
    G, t = torch.randn_like(A), torch.zeros((), dtype=torch.float64)

    def forward(f):
        return lambda t: jvp(f, (t,), (torch.ones_like(t),))[1]

    def loss(t):
        return (G * call(name, A + t * E, linalg)).sum().real

    for nested in (grad(grad(grad(loss))), forward(grad(forward(loss)))):
        assert_close(nested(t), 6 * (G * expected).sum().real, atol=0, rtol=1e-11)


@every_function
def test_batches(name, way):
    bases = [jordan(3, 1), turned(jordan(3, 1)), 1e20 * scaled(0, 0), torch.eye(3) * math.nan]
    A = torch.randn(2, 4, 3, 3, dtype=torch.float64)
    A[0] = torch.stack(bases)
    function, before = functools.partial(call, name), A.clone()
    F = function(A.unflatten(1, (2, 2))).flatten(1, 2)
    assert F[:, 3].isnan().all()
    for i in range(3):
        assert error(F[:, i], function(A[:, i])) < 1e-13
    assert_close(vmap(function, 1, 1)(A), F, equal_nan=True)
    assert_close(A, before, atol=0, rtol=0, equal_nan=True)
    for shape in [(2, 0, 3, 3), (2, 1, 0, 0)]:
        assert function(torch.empty(shape)).shape == shape
    assert function(A.to("meta")).shape == A.shape


def test_the_first_power_is_a_copy():
    A = jordan(2, 0)
    linalg.powm(A, 1, hermitian=False).zero_()
    assert torch.equal(A, jordan(2, 0))


class Everything(torch.nn.Module):
    def forward(self, A):
        return torch.stack([call(name, A, linalg) for name in ("sqrtm", "logm", "powm(-2)")])


def test_compile_and_export():
    A = turned(jordan(3, 1)).float().requires_grad_()
    actual = torch.compile(Everything(), fullgraph=True, backend="aot_eager")(A)
    expected, G = Everything()(A), torch.randn_like(actual)
    assert_close(actual, expected)
    assert_close(*(torch.autograd.grad(F, A, G) for F in (actual, expected)))
    program = torch.export.export(Everything(), (torch.eye(3),)).module()
    assert_close(program(A), expected)
    with pytest.raises(LinAlgError, match="negative real axis"):
        program(-A)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize(
    ("block", "cause"),
    [
        (jordan(1, 0), "singular"),
        (jordan(2, 0), "singular"),
        (jordan(3, 0), "singular"),
        (jordan(1, -1e-3), "negative real axis"),
        (jordan(2, -1), "negative real axis"),
        (jordan(4, -1), "negative real axis"),
        (rotation(math.pi), "negative real axis"),
    ],
)
def test_no_principal_function(block, cause, dtype, way):
    A = torch.block_diag(block, rotation(3)).to(torch.promote_types(dtype, torch.float64))
    for bad in (A, *(turned(A) for _ in range(10))):
        with pytest.raises(LinAlgError, match=f"sqrtm.*{cause}.*batch item 1"):
            linalg.sqrtm(torch.stack([torch.eye(len(A)), bad]).to(dtype), hermitian=False)


@fractional
def test_errors_name_the_function(name):
    with pytest.raises(LinAlgError, match=rf"\.{name[:4]}.*negative real axis"):
        call(name, -torch.eye(2), linalg)


def test_overflow(way):
    with pytest.raises(LinAlgError, match="overflows in batch item 1"):
        linalg.powm(torch.tensor([1, 1e20]).view(2, 1, 1), 2.5, hermitian=False)
