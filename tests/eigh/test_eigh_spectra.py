"""The default rule for ties, on spectra that decay, cluster and vanish, with torch as the bar."""

import functools
import math
import warnings

import pytest
import torch
from references import assert_within, orthogonal, paper_example, randn, symmetric, tensor

import torch_utp

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def rotated(w):
    Q = orthogonal((), len(w))
    return symmetric((Q * w) @ Q.mT)


def digits(dtype):
    return -math.log10(torch.finfo(dtype).eps)


def decaying(share):
    def make(N, dtype):
        return rotated(torch.logspace(0, -share * digits(dtype), N, dtype=torch.float64))

    return make


def shifted(N, dtype):
    steps = (0.3 + torch.rand(N, dtype=torch.float64)) * 80 * torch.finfo(dtype).eps
    return rotated(1 + steps.cumsum(0))


def clustered(N, dtype):
    steps = (1 + torch.rand(N, dtype=torch.float64)) * 100 * torch.finfo(dtype).eps
    steps[::4] = 4 / N
    return rotated(steps.cumsum(0))


def graded(N, dtype):
    scales = torch.logspace(0, -0.7 * digits(dtype), N, dtype=torch.float64)
    return scales[:, None] * rotated(1 + torch.rand(N, dtype=torch.float64)) * scales


def two_scales(N, dtype):
    small = rotated(torch.linspace(1, 2, N - N // 2, dtype=torch.float64))
    large = rotated(torch.linspace(1, 2, N // 2, dtype=torch.float64))
    return torch.block_diag(large, small * torch.finfo(dtype).eps / 100)


def laplacian(N, dtype):
    """Of a path with weights over several orders of magnitude."""
    weights = 10 ** (-0.2 * digits(dtype) * torch.rand(N - 1, dtype=torch.float64))
    W = torch.diag(weights, 1) + torch.diag(weights, -1)
    return torch.diag(W.sum(0) + 1e-3) - W


SPECTRA = {
    "decaying": decaying(0.55),
    "decaying_to_rounding": decaying(0.85),
    "shifted": shifted,
    "clustered": clustered,
    "graded": graded,
    "two_scales": two_scales,
    "laplacian": laplacian,
}


def by_hand(decomposition, library, center):
    """A matrix function as users write it. It varies on the scale of the spectrum."""

    def function(A):
        if decomposition == "eigh":
            w, V = library.eigh(symmetric(A))
            return (V * (w - center).abs().sqrt().unsqueeze(-2)) @ V.mT
        U, s, Vh = library.svd(A, full_matrices=False)
        return (U * (s - center).abs().sqrt().unsqueeze(-2)) @ Vh

    return function


def errors(results, exact):
    """For each result, the median and the 90th percentile of the items' relative errors.

    Torch's and ours both have a tail a thousand times the median, which would decide a mean.
    """
    pairs = zip(results, exact, strict=True)
    found = torch.stack([(X - Y).norm(dim=(1, 2)) / Y.norm(dim=(1, 2)) for X, Y in pairs])
    return found.quantile(tensor([0.5, 0.9]), dim=1).mT


def value_and_derivatives(function, A, E):
    value, pull = torch.func.vjp(function, A)
    return value, pull(E)[0], torch.func.jvp(function, (A,), (E,))[1]


@functools.cache
def problem(kind, N, dtype, decomposition):
    """A, a direction, the centre of `by_hand`, the exact results, and torch's errors."""
    torch.manual_seed(N)
    batch = {3: 300, 8: 300, 32: 20, 100: 4}.get(N, 1)
    A = torch.stack([SPECTRA[kind](N, dtype) for _ in range(batch)]).to(dtype)
    A, E, center = symmetric(A), symmetric(randn(*A.shape)).to(dtype), float(kind == "shifted")
    # The Cholesky factor has the root of the condition number, and the divided differences of the
    # root have a closed form. So this is far more accurate than `by_hand`, in float64 too.
    V, roots, _ = torch.linalg.svd(torch.linalg.cholesky(A.double() - center * torch.eye(N)))
    slope = V @ (V.mT @ E.double() @ V / (roots[:, None] + roots[..., None])) @ V.mT
    exact = (V * roots[:, None]) @ V.mT, slope, slope  # the derivative is self-adjoint
    theirs = value_and_derivatives(by_hand(decomposition, torch.linalg, center), A, E)
    return A, E, center, exact, errors(theirs, exact)


def check_against_torch(kind, N, dtype, decomposition):
    A, E, center, exact, theirs = problem(kind, N, dtype, decomposition)
    function = by_hand(decomposition, torch_utp.linalg, center)
    right = theirs < 0.05
    with warnings.catch_warnings():
        # These have gaps near rounding. LAPACK's SVD can also shrink those of a shifted spectrum.
        near = kind in ("decaying_to_rounding", "graded", "laplacian")
        if near or (kind, decomposition) == ("shifted", "svd") or not right.all():
            warnings.simplefilter("ignore", torch_utp.TieWarning)
        ours = errors(value_and_derivatives(function, A, E), exact)
        series = errors(torch_utp.jet(function, torch.stack([A, E])), exact[:2])
    assert (ours <= 5 * theirs)[right].all() and (series <= 5 * theirs[::2])[right[::2]].all()


@pytest.mark.parametrize("N", [3, 8, 32, 100])
@pytest.mark.parametrize("kind", SPECTRA)
def test_first_derivatives_of_eigh_are_as_good_as_torchs(backend, kind, N, dtype):
    check_against_torch(kind, N, dtype, "eigh")


@pytest.mark.parametrize("N", [3, 8, 32, 100])
@pytest.mark.parametrize("kind", SPECTRA)
def test_first_derivatives_of_svd_are_as_good_as_torchs(kind, N, dtype):
    check_against_torch(kind, N, dtype, "svd")


@pytest.mark.parametrize("kind", SPECTRA)
def test_first_derivatives_of_large_matrices(kind, dtype):
    check_against_torch(kind, 600, dtype, "eigh")


def residuals(A, U, w, V):
    """The longest column of A V − U diag(w), in roundings of the norm of A."""
    R = A.double() @ V.double() - U.double() * w.unsqueeze(-2)
    return R.norm(dim=-2).amax(-1) / w.abs().amax(-1) / torch.finfo(A.dtype).eps


def near_pairs(N, dtype):
    """Gaps from a thousand roundings down to none."""
    w = torch.linspace(0.5, 1, N, dtype=torch.float64)
    gaps = [0, *torch.logspace(-1, 3, 17).tolist()]
    pairs = (torch.cat([w[:-1], w[-2:-1] + g * torch.finfo(dtype).eps]) for g in gaps)
    return torch.stack([rotated(w) for w in pairs])


@pytest.mark.parametrize("D", [1, 2, 4])
@pytest.mark.parametrize("N", [3, 32])
def test_coefficient_0_satisfies_its_equations(backend, dtype, N, D):
    A0 = torch.cat([near_pairs(N, dtype), *(make(N, dtype)[None] for make in SPECTRA.values())])
    A = torch.cat([A0[None], symmetric(randn(D - 1, *A0.shape))]).to(dtype)
    w, V = torch.linalg.eigh(A[0])
    # A tie may add half of the width that rounding gives it.
    bound = residuals(A[0], V, w, V).max() + 10
    w, V = torch_utp.eigh(A)
    assert residuals(A[0], V[0], w[0], V[0]).max() <= bound
    U, s, Vh = torch.linalg.svd(A[0])
    bound = residuals(A[0], U, s, Vh.mT).max() + 20
    U, s, Vh = torch_utp.svd(A)
    assert residuals(A[0], U[0], s[0], Vh[0].mT).max() <= bound


@pytest.mark.parametrize("D", [1, 2])
@pytest.mark.parametrize(("N", "batch"), [(2, 500), (3, 500), (8, 100), (40, 4)])
@pytest.mark.parametrize("value", [0, 0.01, 1])
def test_ties_are_found_after_rotating_and_rounding(backend, dtype, value, N, batch, D):
    m = max(2, N // 2)
    w = torch.linspace(0.3, 0.7, N, dtype=dtype)
    w[:m] = value
    Q = torch.linalg.qr(torch.randn(batch, N, N, dtype=dtype)).Q
    A = torch.stack([(Q * w) @ Q.mT, symmetric(randn(batch, N, N)).to(dtype)])[:D]
    assert ((torch_utp.eigh_ex(A).determined < D).sum(-1) == m).all()


def test_the_ties_of_graphs_are_found(backend, dtype):
    cycle = torch.eye(60, dtype=dtype).roll(1, 0)
    cycle = 2 * torch.eye(60) - cycle - cycle.mT
    order = torch.randperm(63)
    # Three nodes stand alone, so the eigenvalue 0 is fourfold, and only 4 is single.
    L = torch.block_diag(cycle, torch.zeros(3, 3))[order][:, order]
    A = torch.stack([L, symmetric(randn(63, 63)).to(dtype)])
    assert torch_utp.eigh_ex(A).determined.tolist() == [1] * 62 + [2]
    with pytest.warns(torch_utp.TieWarning):
        torch_utp.linalg.eigvalsh(L.requires_grad_())[4].backward()


@pytest.mark.parametrize("condition", [1, 1e3])
def test_the_ties_of_a_generalized_problem_are_found(dtype, condition):
    X = (orthogonal((50,), 4) * torch.logspace(0, math.log10(condition) / 2, 4)) @ orthogonal((), 4)
    A, B = (X * tensor([1, 1, 2, 3])) @ X.mT, X @ X.mT
    E = X[..., :1] @ X[..., 1:2].mT
    A, B = torch.stack([A, E + E.mT]).to(dtype), torch.stack([B, 0 * B]).to(dtype)
    w = torch_utp.eigh_generalized(A, B).eigenvalues
    assert_within(w[1], tensor([-1, 1, 0, 0]), 100 * condition * torch.finfo(dtype).eps)


def sweep(dtype):
    deltas = [0.0, *torch.logspace(-digits(dtype), -2, 60).tolist()]
    A, w = (torch.stack(parts, 1) for parts in zip(*map(paper_example, deltas), strict=True))
    U = orthogonal((10, len(deltas)), 4)
    return (U @ A[:, None] @ U.mT).to(dtype), w[:, None]


@pytest.mark.parametrize("D", [3, 4])
def test_the_small_values_of_a_graded_series_are_not_taken_for_a_tie(backend, D):
    scales = torch.logspace(0, -5, 6, dtype=torch.float64)
    A = symmetric(torch.randn(D, 40, 6, 6, dtype=torch.float64))
    A[0] = A[0] @ A[0] / 6 + torch.eye(6)
    A = (scales[:, None] * A * scales).float()
    w, _, _, determined = torch_utp.eigh_ex(A)
    # The slope of log det needs no eigenvalues, and the least weighs in it as the greatest does.
    balanced = A.double() / scales[:, None] / scales
    slope = torch.linalg.solve(balanced[0], balanced[1]).diagonal(0, -2, -1).sum(-1)
    assert (determined == D).all()
    assert ((w[1] / w[0]).sum(-1).cpu() - slope.cpu()).abs().max() < 1e-2


def test_the_papers_sweep_in_float32(backend):
    A, w = sweep(torch.float32)
    assert_within(torch_utp.eigvalsh(A), w, 1e-4)


def test_the_papers_sweep_through_the_svd(dtype):
    A, w = sweep(dtype)
    assert_within(torch_utp.svdvals(A).flip(-1), w, 1e-8 if dtype == torch.float64 else 1e-3)


@pytest.mark.parametrize("D", [3, 5])
def test_a_near_pair_that_only_a_later_coefficient_couples(backend, dtype, D):
    """Solved as a tie, the vectors would move at first order."""
    gap = 128 * torch.finfo(dtype).eps
    A = torch.zeros(D, 3, 3, dtype=dtype)
    A[0], A[1] = torch.diag(tensor([1, 1 + gap, 2])), torch.diag(tensor([1, 2, 0]))
    A[2, 0, 1] = A[2, 1, 0] = 1
    for V in torch_utp.eigh(A).eigenvectors, torch_utp.svd(A).U.flip(-1):
        assert not V[1].any() and V[2, 0, 1].item() == pytest.approx(1 / gap)


@pytest.mark.parametrize("N", [4, 16, 64, 128])
@pytest.mark.parametrize("kind", ["few samples", "square", "decaying"])
def test_small_float32_eigenvalues_are_as_good_as_torchs(backend, kind, N):
    batch, samples = max(800 // N, 10), max(N // 4, 2) if kind == "few samples" else N
    X = torch.randn(batch, samples, N)
    A = X.mT @ X / samples + 1e-5 * torch.eye(N)
    if kind == "decaying":
        A = torch.stack([decaying(0.8)(N, torch.float32) for _ in range(batch)]).float()
    A, count = symmetric(A), max(N // 8, 1)
    exact = torch.linalg.eigvalsh(A.double())

    def error(w):
        return (w - exact)[:, :count].abs().amax(-1).mean()

    theirs = max(error(torch.linalg.eigh(A).eigenvalues), error(torch.linalg.eigvalsh(A)))
    assert error(torch_utp.linalg.eigvalsh(A)) <= 2 * theirs


@functools.cache
def small_ties(N, precision):
    """Matrices with tied eigenvalues far below the largest, but not zero."""
    torch.manual_seed(N)
    X = randn(12, N // 2, N)
    W = (torch.rand(12, N, N) * (torch.rand(12, N, N) < 8 / N)).double().triu(1)
    W[:, : N // 2, N // 2 :] = 0  # two components, or more
    W = W + W.mT
    A = torch.cat([X.mT @ X / N, torch.diag_embed(W.sum(-1)) - W])
    return (A + 1e-4 * torch.eye(N)).to(precision)


@pytest.mark.filterwarnings("ignore::torch_utp.TieWarning")
@pytest.mark.parametrize("decomposition", ["eigh", "svd"])
@pytest.mark.parametrize("N", [8, 24])
def test_small_ties_that_torch_can_divide_by(backend, N, decomposition):
    A, E = small_ties(N, torch.float32), symmetric(torch.randn(24, N, N))
    w, V = torch.linalg.eigh(A.double())
    roots = w.sqrt()
    slope = V @ (V.mT @ E.double() @ V / (roots[:, None] + roots[..., None])) @ V.mT

    def median_errors(library):
        results = value_and_derivatives(by_hand(decomposition, library, 0), A, E)[1:]
        found = torch.stack(
            [(X - slope).norm(dim=(1, 2)) / slope.norm(dim=(1, 2)) for X in results]
        )
        return found.view(2, 2, -1).nanmedian(-1).values

    theirs = median_errors(torch.linalg)
    assert (theirs < 0.05).all() and (median_errors(torch_utp.linalg) <= 5 * theirs).all()


@pytest.mark.parametrize("decomposition", ["eigh", "svd"])
@pytest.mark.parametrize("N", [8, 24])
def test_the_subspace_of_a_small_tie_has_its_gradient(backend, dtype, N, decomposition):
    A, G = small_ties(N, dtype)[:12].clone().requires_grad_(), symmetric(randn(12, N, N))
    if decomposition == "eigh":
        V = torch_utp.linalg.eigh(A).eigenvectors[..., : N // 2]
    else:
        V = torch_utp.linalg.svd(A).U[..., N // 2 :]
    with pytest.warns(torch_utp.TieWarning):
        ((V @ V.mT) * G.to(dtype)).sum().backward()
    w, V = torch.linalg.eigh(A.detach().double())
    low = (torch.arange(N) < N // 2).double()
    weights = ((low - low[:, None]) / (w[:, None] - w[..., None])).where(low != low[:, None], 0)
    exact = V @ (weights * (V.mT @ G @ V)) @ V.mT
    error = (symmetric(A.grad) - exact).norm(dim=(1, 2)) / exact.norm(dim=(1, 2))
    assert error.mean() <= 1000 * torch.finfo(dtype).eps


def test_a_tie_among_features_that_are_always_zero_warns(backend):
    X = torch.randn(50, 20, 6) * torch.tensor([1, 0, 1, 0, 1, 1])
    for A in X.mT @ X:
        with pytest.warns(torch_utp.TieWarning):
            torch_utp.linalg.eigh(A.requires_grad_()).eigenvectors.sum().backward()
        with pytest.raises(torch.linalg.LinAlgError, match="cuts through a tie"):
            torch_utp.linalg.spectral_projector(A, 0, 1)


def test_an_overflow_beside_a_tie_leaves_the_first_coefficients(backend):
    w = torch.cat([torch.tensor([1e-9, 1e-9]), torch.logspace(-7, 0, 6)])
    A = torch_utp.taylor(w.diag(), symmetric(torch.randn(8, 8)), order=11)
    for values, V in torch_utp.eigh(A), (torch_utp.svd(A).S.flip(-1), torch_utp.svd(A).U.flip(-1)):
        assert V[-1].isnan().any() and V[0].isfinite().all()
        torch.testing.assert_close(A[0] @ V[0], V[0] * values[0], rtol=0, atol=1e-12)
