"""The kernels beside real qr and eigh: defining equations and gradients, over sizes and strides."""

import pytest
import torch
from kernel_checks import views
from references import assert_identical

import torch_utp as utp
from torch_utp._linalg import direct
from torch_utp._runtime import passes
from torch_utp._runtime.operator import Fused

REAL_AND_COMPLEX = [torch.float32, torch.float64, torch.complex64, torch.complex128]
# (N, D, batch): each unrolled size, a padded one, and packs that are full and not.
SIZES = [(1, 3, 3), (2, 4, 17), (3, 1, 16), (3, 5, 5), (4, 3, 9), (5, 2, 3), (8, 4, 2), (17, 2, 1)]


@pytest.fixture(params=REAL_AND_COMPLEX, ids=lambda dtype: str(dtype)[6:])
def field(request):
    return request.param


@pytest.fixture
def one_pass(monkeypatch):
    """Fails the test if a kernel leaves an item to the blocked code."""
    monkeypatch.setattr(passes, "only", lambda *_: pytest.fail("an item took a second pass"))


def wide(X):
    return X.to(torch.promote_types(X.dtype, torch.float64))


def times(X, *rest):
    X = wide(X)
    for Y in rest:
        Y = wide(Y).to(X.dtype)
        X = torch.stack([(X[: d + 1] @ Y[: d + 1].flip(0)).sum(0) for d in range(len(X))])
    return X


def eye(like):
    identity = torch.zeros(*like.shape[:-2], like.shape[-1], like.shape[-1], dtype=like.dtype)
    identity[0] = torch.eye(like.shape[-1])
    return identity


def slope(X):
    return X[1:] * torch.arange(1, len(X)).view(-1, *[1] * (X.dim() - 1))


def general(D, batch, M, N, dtype):
    """Singular values 1, 2, ..., N over N at t = 0, and later terms that keep them apart."""
    U, V = (torch.linalg.qr(torch.randn(batch, rows, N, dtype=dtype)).Q for rows in (M, N))
    A = torch.randn(D, batch, M, N, dtype=dtype) / (4 * N * M**0.5)
    A[0] = U * torch.arange(1, N + 1) / N @ V.mH
    return A


def definite(D, batch, M, N, dtype):
    A = general(D, batch, N, N, dtype)
    _, s, Vh = torch.linalg.svd(A[0])
    A[0] = Vh.mH * s.unsqueeze(-2) @ Vh
    return (A + A.mH) / 2


def sectorial(D, batch, M, N, dtype):
    """Not normal, with eigenvalues in the right half-plane."""
    A = general(D, batch, N, N, dtype)
    return definite(D, batch, N, N, dtype) + (A - A.mH) / 4


def diagonal(w, like):
    return torch.diag_embed(w).to(like.dtype)


def qr_equations(A, Q, R):
    return (times(Q, R), A), (times(Q.mH, Q), eye(Q)), (R.triu(), R)


def eigh_equations(A, w, V):
    return (times(V, diagonal(w, V), V.mH), A), (times(V.mH, V), eye(V))


def svd_equations(A, U, s, Vh):
    values = utp.svdvals(A)
    return (
        (times(U, diagonal(s, U), Vh), A),
        (times(U.mH, U), eye(U)),
        (times(Vh, Vh.mH), eye(U)),
        (values, s),
    )


def exponential_equations(A, F):
    """exp(A) is the sum of its series."""
    term = total = wide(eye(A))
    for k in range(1, 30):
        term = times(term, A) / k
        total = total + term
    return [(F, total)]


def determinant_equations(A, value):
    """Jacobi's formula, and torch for the value."""
    traces = (
        times(utp.inv(wide(A))[:-1], slope(A)).diagonal(0, -2, -1).sum(-1) if len(A) > 1 else None
    )
    ratio = value / torch.linalg.det(wide(A[0]))
    pairs = [(ratio[:1], torch.ones_like(ratio[:1]))]
    if traces is not None:
        pairs.append(
            (slope(ratio), times(ratio[:-1, :, None, None], traces[..., None, None])[..., 0, 0])
        )
    return pairs


def log_determinant_equations(A, sign, logarithm):
    size = utp.expm(wide(logarithm)[..., None, None])
    return determinant_equations(A, times(sign[..., None, None], size)[..., 0, 0])


def rotation_equations(A, Q):
    P = times(Q.mT, A)
    return (
        (times(Q.mT, Q), eye(Q)),
        (P, P.mT),
        (torch.linalg.det(Q[:1]), torch.ones_like(Q[:1, :, 0, 0])),
    )


def columns(A):
    return A[..., :2].flip(-2).cos()


def power(A, count):
    return times(*[A] * count)


# The function, its input, and the pairs of series that must be equal.
CASES = {
    "qr": (lambda A: utp.qr(A, positive=True), general, qr_equations),
    "eigh": (lambda A: utp.eigh((A + A.mH) / 2), definite, eigh_equations),
    "matmul": (lambda A: utp.matmul(A.mH, A), general, lambda A, C: [(C, times(A.mH, A))]),
    "svd": (lambda A: utp.svd(A, False), general, svd_equations),
    "polar": (
        utp.polar,
        general,
        lambda A, U, P: [(times(U, P), A), (times(U.mH, U), eye(U)), (P, P.mH)],
    ),
    "nearest_rotation": (utp.nearest_rotation, general, rotation_equations),
    "expm": (utp.expm, general, exponential_equations),
    "cholesky": (utp.cholesky, definite, lambda A, L: [(times(L, L.mH), A), (L.tril(), L)]),
    "inv": (utp.inv, general, lambda A, X: [(times(A, X), eye(A))]),
    "solve": (
        lambda A: utp.solve(A, columns(A)),
        general,
        lambda A, X: [(times(A, X), columns(A))],
    ),
    "solve_triangular": (
        lambda A: utp.solve_triangular(A, columns(A), upper=True),
        definite,
        lambda A, X: [(times(A.triu(), X), columns(A))],
    ),
    "det": (utp.det, general, determinant_equations),
    "slogdet": (utp.slogdet, general, log_determinant_equations),
    "sqrtm": (utp.sqrtm, definite, lambda A, S: [(times(S, S), A)]),
    "invsqrtm": (utp.invsqrtm, definite, lambda A, S: [(times(S, A, S), eye(A))]),
    "logm": (utp.logm, definite, lambda A, L: exponential_equations(L, A)),
    "powm 1/3": (lambda A: utp.powm(A, 1 / 3), definite, lambda A, F: [(power(F, 3), A)]),
    "powm 1.5": (lambda A: utp.powm(A, 1.5), definite, lambda A, F: [(power(F, 2), power(A, 3))]),
    "powm -1/4": (
        lambda A: utp.powm(A, -0.25),
        definite,
        lambda A, F: [(times(power(F, 4), A), eye(A))],
    ),
    "general powm 4/3": (
        lambda A: utp.powm(A, 4 / 3, hermitian=False),
        sectorial,
        lambda A, F: [(power(F, 3), power(A, 4))],
    ),
    "general invsqrtm": (
        lambda A: utp.invsqrtm(A, hermitian=False),
        sectorial,
        lambda A, S: [(times(S, A, S), eye(A))],
    ),
}
GENERAL = tuple(name for name in CASES if name.startswith("general"))
TALL = ("qr", "matmul", "svd", "polar")


def results_of(name, A):
    found = CASES[name][0](A)
    return (found,) if isinstance(found, torch.Tensor) else tuple(found)


def names_for(field, backend=""):
    """Only real Cholesky and LU have a layout within a matrix."""
    if backend.endswith("within"):
        return ["cholesky", "inv", "solve", "solve_triangular", "det", "slogdet"]
    left_out = ("nearest_rotation",) if field.is_complex else ("qr", "eigh", "matmul")
    if field not in (torch.float32, torch.complex128):  # these have one kernel for all fields
        left_out += GENERAL
    return [name for name in CASES if name not in left_out]


def shapes_for(name):
    sizes = SIZES[:-1] if name in GENERAL else SIZES  # which are slow under the sanitizers
    tall = [(3, 5, 4, 2), (2, 2, 35, 3)] if name in TALL else []
    return [(D, batch, N, N) for N, D, batch in sizes] + tall


def test_equations(compiled, field, one_pass):
    for name in names_for(field, compiled):
        for shape in shapes_for(name):
            A = CASES[name][1](*shape, field).requires_grad_()
            results = results_of(name, A)
            assert torch.autograd.grad(results, A, results)[0].isfinite().all(), (name, shape)
            for found, expected in CASES[name][2](*(X.detach() for X in (A, *results))):
                bound = (
                    16
                    * (shape[-1] + 4)
                    * torch.finfo(field).eps
                    * expected.abs().max().clamp(min=1)
                )
                assert (found - expected).abs().max() <= bound, (name, shape)


def test_gradients(compiled, field, one_pass):
    """Against differences of fourth order in double precision."""
    step, tolerance = 2.0**-12, 1e-8 if field.to_real() == torch.float64 else 3e-4
    for name in names_for(field, compiled):
        for shape in shapes_for(name)[1:6] + shapes_for(name)[8:]:
            A = CASES[name][1](*shape, field).requires_grad_()
            dA = wide(CASES[name][1](*shape, field)).roll(1, 0) / 4
            results = results_of(name, A)
            bars = [torch.randn_like(X) for X in results]

            def pairing(Xs, Ys):
                return sum((X.conj() * Y).real.sum() for X, Y in zip(Xs, Ys, strict=True))

            moved = [
                pairing(bars, results_of(name, wide(A.detach()) + k * step * dA))
                for k in (-2, -1, 1, 2)
            ]
            expected = (8 * (moved[2] - moved[1]) - (moved[3] - moved[0])) / (12 * step)
            (gradient,) = torch.autograd.grad(pairing(bars, results), A)
            size = gradient.norm() * dA.norm() / dA.numel() ** 0.5
            assert size > 0 or shape[-1] == 1
            assert (pairing([gradient], [dA]) - expected).abs() <= tolerance * size, (name, shape)


@pytest.mark.parametrize("N", [3, 5])
def test_an_item_depends_on_neither_its_neighbours_nor_its_strides(compiled, field, N):
    # The phases of a complex SVD are set by torch, whose products round by position.
    for name in [
        name for name in names_for(field, compiled) if not (field.is_complex and name == "svd")
    ]:
        A = CASES[name][1](3, 11, N, N, field)
        # These take more roots, squarings and sweeps than the others, or a second pass.
        A[:, 1] *= 30
        A[:, 2] *= torch.logspace(0, -2, N).outer(torch.logspace(0, -2, N))
        A[0, 3], A[1, 4, 0, 0] = torch.eye(N), torch.nan
        results, regular = results_of(name, A), [0, 5, 1, 2]

        def assert_same(X, items, results=results, name=name):
            found = (results_of(name, X), [Y[:, items] for Y in results])
            assert_identical(
                *([torch.view_as_real(Y.resolve_conj() + 0j) for Y in side] for side in found)
            )

        assert_same(A[:, regular], regular)
        assert_same(A[:, :1], [0])
        X = A[:, regular]
        if field.is_complex:
            layouts = [X.mT.contiguous().mT, X.conj().resolve_conj().conj(), X.mH.contiguous().mH]
            layouts.append(X.repeat_interleave(2, -1)[..., ::2])
        else:
            layouts = [Y for Y in views(X) if torch.equal(Y, X)]
        for Y in layouts:
            assert_same(Y, regular)


def test_a_second_pass_names_an_item_by_its_place_in_the_batch(compiled):
    A = definite(2, 6, 3, 3, torch.float64).view(2, 2, 3, 3, 3)
    A[:, 0, 1] = 0
    A[0, 1, 2] *= -1
    with pytest.raises(torch.linalg.LinAlgError, match=r"batch item \(1, 2\):"):
        utp.sqrtm(A)


@pytest.mark.parametrize("name", list(direct._WAYS))
def test_the_short_way_has_the_results_of_the_long_one(name, dtype):
    function, short = getattr(utp, name), direct.direct(name)
    for N in 1, 3, 8:
        A = definite(1, 3, N, N, dtype)[0]
        for X in A, A[0], A.mT, A[:1].expand(2, N, N):
            found, expected = short(X), function(X[None])
            if isinstance(found, torch.Tensor):
                found, expected = [found], [expected]
            assert_identical(found, [Y[0] for Y in expected])
    assert short(A * torch.nan) is None and short(A.requires_grad_()) is None


@pytest.mark.parametrize("N", [33, 50, 67])
def test_systems_of_several_panels(backend, field, N):
    A = general(2, 2, N, N, field)
    eps = torch.finfo(field).eps
    assert (times(A, utp.inv(A)) - eye(A)).abs().max() < 8 * N * eps
    A = (3 * A[:1]).requires_grad_()
    value, expected = utp.det(A), torch.linalg.det(wide(A))
    assert ((value - expected).abs() < 8 * N * eps * expected.abs()).all()
    found, expected = (torch.autograd.grad(X.abs().log().sum(), A)[0] for X in (value, expected))
    assert (found - expected).abs().max() < 8 * N * eps * expected.abs().max()


@pytest.mark.parametrize("name", ["qr", "eigh", "svd", "cholesky"])
@pytest.mark.parametrize("field", [torch.float64, torch.complex128], ids=["real", "complex"])
def test_second_derivatives_take_the_fused_pullback(name, field, monkeypatch):
    monkeypatch.setattr(Fused, "_varying", lambda *_: pytest.fail("the reference was used"))
    A, dA = (definite(1, 2, 3, 3, field)[0] for _ in range(2))

    def gradient(linalg):
        def loss(X):
            results = getattr(linalg, name)((X + X.mH) / 2)
            return sum(((Y * Y.conj()).real + 1).log().cumsum(-1).sum() for Y in results)

        return torch.func.grad(loss)

    expected = torch.func.jvp(gradient(torch.linalg), (A,), (dA,))[1]
    torch.testing.assert_close(torch.func.jvp(gradient(utp.linalg), (A,), (dA,))[1], expected)
    if name == "eigh":
        torch.testing.assert_close(torch.func.vjp(gradient(utp.linalg), A)[1](dA)[0], expected)
