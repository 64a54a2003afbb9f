import functools
from itertools import pairwise

import design
import pytest
import torch
from mpmath import exp, mp
from references import tensor

import torch_utp as utp

each_criterion = pytest.mark.parametrize("name", design.CRITERIA)


def sensitivities(t):
    """The derivatives of the model in the logarithms of its parameters, worked out by hand."""
    a, k1, k2 = (mp.mpf(value) for value in design.GUESS)
    scale = a * k1 / (k2 - k1)
    y = scale * (exp(-k1 * t) - exp(-k2 * t))
    shared = y * k2 / (k2 - k1)
    return [y, shared - scale * k1 * t * exp(-k1 * t), scale * k2 * t * exp(-k2 * t) - shared]


def exact(name, *q):
    """The objective from the KKT matrix, with no QR or eigendecomposition."""
    J = mp.matrix([sensitivities(exp(value)) for value in q])
    K = mp.zeros(4)
    K[:3, :3], K[3, :3], K[:3, 3] = J[1:, :].T * J[1:, :], J[0, :], J[0, :].T
    C = (K**-1)[:3, :3]
    trace = sum(C[i, i] for i in range(3))
    product = (trace**2 - mp.mnorm(C, "f") ** 2) / 2  # of the two eigenvalues that are not zero
    largest = trace / 2 + mp.sqrt(trace**2 / 4 - product)
    return mp.log({"trace": trace, "determinant": product, "largest eigenvalue": largest}[name])


def partial(name, q, *axes):
    with mp.workdps(25):
        orders = [axes.count(i) for i in range(len(q))]
        return float(mp.diff(functools.partial(exact, name), q.tolist(), orders))


def exact_hessian(name, q):
    upper = [[partial(name, q, i, j) if i <= j else 0 for j in range(5)] for i in range(5)]
    return tensor(upper) + tensor(upper).triu(1).T


@pytest.fixture(scope="module")
def solutions(tmp_path_factory):
    """What `newton` returns for each criterion, in one run of the example."""
    found, newton = [], design.newton

    def recording(f, q):
        found.append(newton(f, q))
        return found[-1]

    with pytest.MonkeyPatch.context() as patch, torch.device("cpu"):
        patch.chdir(tmp_path_factory.mktemp("design"))
        patch.setattr(design, "newton", recording)
        design.main()
    return dict(zip(design.CRITERIA, found, strict=True))


@each_criterion
def test_value_and_hessian_are_exact(name):
    f, q = design.objective(design.CRITERIA[name]), tensor(design.START).log()
    assert f(q).item() == pytest.approx(partial(name, q), abs=1e-13)
    torch.testing.assert_close(utp.hessian(f, q), exact_hessian(name, q), rtol=0, atol=1e-12)


@each_criterion
def test_result_is_a_strict_local_minimum(name, solutions):
    q, _ = solutions[name]
    assert max(abs(partial(name, q, i)) for i in range(5)) < 1e-12
    assert torch.linalg.eigvalsh(exact_hessian(name, q))[0] > 0.1


@each_criterion
def test_convergence_is_quadratic(name, solutions):
    _, norms = solutions[name]
    close = [(before, after) for before, after in pairwise(norms) if before < 0.1]
    assert len(close) >= 3 and len(norms) <= 10
    assert all(after < max(3 * before**2, 1e-13) for before, after in close)


def test_failure_to_converge_is_an_error():
    with pytest.raises(RuntimeError, match="not converged"):
        design.newton(lambda q: q.exp().sum(), tensor([0.0]), steps=2)
