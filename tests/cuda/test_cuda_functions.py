"""The other factorizations, the matrix functions and complex input, on the host."""

import pytest
import torch

import torch_utp
from torch_utp._runtime.backends import choice, cpu, cuda, samples
from torch_utp._runtime.backends.samples import agree  # which the fixture does not replace
from torch_utp._runtime.codes import Form, Kernel, Status, Use

FUNCTIONS = {
    "qr": lambda A: torch_utp.qr(A, positive=True),
    "eigh": torch_utp.eigh,
    "matmul": lambda A: torch_utp.matmul(A.mH, A),
    "cholesky": torch_utp.cholesky,
    "inv": torch_utp.inv,
    "solve": lambda A: torch_utp.solve(A, A.flip(-2)[..., :2]),
    "solve_triangular": lambda A: torch_utp.solve_triangular(A, A.flip(-1), upper=False),
    "slogdet": torch_utp.slogdet,
    "det": torch_utp.det,
    "svd": lambda A: torch_utp.svd(A[..., 1:], full_matrices=False),
    "polar": lambda A: torch_utp.polar(A[..., 1:]),
    "sqrtm": torch_utp.sqrtm,
    "logm": torch_utp.logm,
    "powm": lambda A: torch_utp.powm(A, 1.3),
    "expm": torch_utp.expm,
}
# (N, D, backend, dtype). Double precision has the races found, and single the indices.
CASES = {
    "thread": (2, 1, "cuda", torch.float32),
    "lanes": (4, 4, "cuda-global", torch.float64),
    "complex-thread": (2, 2, "cuda", torch.complex64),
    "complex-lanes": (3, 2, "cuda-global", torch.complex128),
}


def definite(D, batch, N, dtype):
    X = torch.randn(D, batch, N, N, dtype=dtype) / 8
    X[0] += torch.arange(1, N + 1).diag() / 2
    return X + X.mH


def with_gradient(function, A):
    A = A.clone().requires_grad_()
    results = function(A)
    results = [results] if isinstance(results, torch.Tensor) else list(results)
    generator = torch.Generator().manual_seed(1)
    bars = [torch.randn(X.shape, dtype=X.dtype, generator=generator) for X in results]
    loss = sum((X * bar).real.sum() for X, bar in zip(results, bars, strict=True))
    return [X.detach() for X in results] + [*torch.autograd.grad(loss, A)]


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_results_and_gradients_are_those_of_the_blocked_backend(gpu, function, case, monkeypatch):
    N, D, backend, dtype = case
    monkeypatch.setattr(cuda, "BEST", cuda.BACKENDS[backend])
    A = definite(D, 2, N, dtype)
    actual = with_gradient(function, A)
    assert len(gpu.module.launches) >= 2
    with choice.forced("blocked"):
        expected = with_gradient(function, A)
    for X, Y in zip(actual, expected, strict=True):
        assert Y.abs().max() > 0
        bound = 1000 * torch.finfo(dtype).eps * float(Y.abs().max())
        torch.testing.assert_close(X, Y, rtol=0, atol=bound)


@pytest.mark.parametrize(
    ("p", "N", "D", "team"),
    [(-1.3, 3, 2, "cuda"), (0.5, 5, 1, "cuda-global"), (-0.5, 2, 1, "cuda-warp")],
)
def test_general_matrices_give_the_bits_of_the_cpu(gpu, p, N, D, team, monkeypatch):
    """One item is triangular, and one is so nearly singular that it is examined."""
    A = torch.randn(D, 3, N, N) / 2
    A[0] = A[0].matrix_exp()
    A[0, 1], A[0, 2] = A[0, 1].tril(-1) + torch.eye(N), 1 + 2e-6 * torch.eye(N)
    found = []
    for best in cuda.BACKENDS[team], cpu.BACKENDS["baseline-across"]:
        monkeypatch.setattr(cuda, "BEST", best)
        found.append(with_gradient(lambda A: torch_utp.powm(A, p, hermitian=False), A))
    assert len(gpu.module.launches) == 3
    torch.testing.assert_close(*found, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("M", "N", "team"), [(3, 3, "cuda"), (2, 5, "cuda"), (9, 4, "cuda-warp"), (4, 7, "cuda-global")]
)
def test_pivots_are_those_of_the_cpu(gpu, M, N, team, dtype, monkeypatch):
    """Items have full rank, rank 1 and rank 0, or are not finite."""
    A = torch.randn(1, 4, M, N, dtype=dtype.to_complex() if M == 4 else dtype)
    A[0, 1], A[0, 2], A[0, 3, 0, 0] = A[0, 1, :, :1] * A[0, 1, :1], 0, torch.inf
    found = []
    for best in cuda.BACKENDS[team], cpu.BACKENDS["baseline-across"]:
        monkeypatch.setattr(cuda, "BEST", best)
        found.append(torch_utp.qr_pivoted(A))
    assert gpu.module.launches[0][0][0] == Kernel.PIVOTING
    assert found[0].rank[:3].tolist() == [min(M, N), 1, 0]
    torch.testing.assert_close(*found, rtol=0, atol=0, equal_nan=True)


AWKWARD = {
    "cholesky": (Kernel.CHOLESKY, 0, "M"),
    "inverse": (Kernel.LU, Form.JUDGED, "-M"),
    "cofactors": (Kernel.DET, 0, "-M"),
    "svd": (Kernel.SVD, Use.FACTORS, "MvM"),
    "rotation": (Kernel.SVD, Use.ROTATION, "MvM"),
    "logm": (Kernel.FUNCTION, Use.FACTORS, "-vMM"),
    "expm": (Kernel.EXPONENTIAL, 0, "-M"),
}


@pytest.mark.parametrize("case", AWKWARD.values(), ids=AWKWARD)
def test_rare_paths_beside_common_ones_give_the_bits_of_the_cpu(gpu, case, dtype):
    """Items pivot, lose rank, nearly lose it, are graded or are not finite, all in one warp."""
    (kernel, option, results), N = case, 5
    A = torch.randn(4 if kernel == Kernel.DET else 1, 7, N, N, dtype=dtype)
    thin = A[0, 1, :, 1:] @ A[0, 1, :, 1:].mT
    A[0, 1], A[0, 2] = thin, thin + torch.eye(N) * torch.finfo(dtype).eps ** 0.6
    A[0, 3] *= 10.0 ** torch.arange(-N, 0)
    A[0, 4], A[0, 5], A[0, 6, 1, 2] = 0, A[0, 5] @ A[0, 5].mT, torch.nan
    K = 1 if kernel in (Kernel.FUNCTION, Kernel.EXPONENTIAL) else N

    def run(backend):
        shapes, info = {"M": A.shape, "v": A.shape[:-1]}, torch.empty(7, dtype=torch.int32)
        operands = [A.new_empty(shapes[x]) if x in shapes else None for x in results]
        backend.run(kernel, (A, *operands), info, option, K=K)
        return [info[None], *(X for X in operands if X is not None)]

    actual, expected = run(cuda.BACKENDS["cuda-global"]), run(cpu.BACKENDS["baseline-across"])
    info = expected[0][0]
    assert (info == 0).any() and info.any()
    # Only the second launch of the SVD takes items that the CPU leaves.
    assert case == AWKWARD["svd"] or torch.equal(actual[0], expected[0])
    actual, expected = ([X[:, info & Status.HARD == 0] for X in Xs] for Xs in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kernel", samples.NAMES, ids=samples.NAMES.get)
def test_each_kernel_passes_its_first_check(gpu, kernel, is_complex):
    job, here = samples.outline(kernel, False, 2, 3, 3, is_complex=is_complex), torch.device("cpu")
    # Python asks for no final launch of these.
    never = Kernel.CHOLESKY_PULLBACK, Kernel.DET, Kernel.PIVOTING
    final = kernel > Kernel.MATMUL and kernel not in never
    backend = cuda.BEST.final if final else cuda.BEST
    assert agree(job, backend.launch, here, cpu.BEST.launch) and gpu.module.launches
