import functools
import math

import dae_index as dae
import pytest
import torch
from references import randn, tensor

import torch_utp as utp

RANKS = {
    "circuit": [1, 2],
    "moving_constraint": [1, 1, 2],
    "pendulum": [4, 4, 4, 5],
    "hidden_chain": [3, 3, 3, 3, 4],
}


@functools.cache
def linearized(name, t0=0.7):
    return dae.linearize(*getattr(dae, name)(), t0)


def assert_same(X, Y):
    torch.testing.assert_close(X.coefficients, Y.coefficients, rtol=1e-9, atol=1e-9)


def disguised(chains):
    """An ODE beside nilpotent chains, with its equations, y and d(y) each mixed by a curve.

    The index is the length of the longest chain, and G_i lacks one rank for each chain beyond i.
    """
    blocks = [tensor([1] * (size - 1)).diag(1) for size in chains]
    E = torch.block_diag(tensor([[1]]), *blocks)
    m, rows = len(E), E.any(1)
    A, D = torch.eye(m, dtype=E.dtype)[:, rows], E[rows]

    def mixer(n):
        start = torch.eye(n, dtype=E.dtype) + 0.15 * randn(n, n)
        return utp.taylor(start, 0.3 * randn(n, n), order=m)

    L, K, H = utp.Taylor(mixer(m)), utp.Taylor(mixer(m)), mixer(len(D))
    A = A @ torch.linalg.inv(utp.Taylor(H))
    B = torch.eye(m, dtype=E.dtype) - A @ H[1] @ D  # since (H D z)' = H (D z)' + H' D z
    return L @ A, utp.Taylor(H) @ D @ K, L @ B @ K


@pytest.mark.parametrize("t0", [-2.0, 0.0])
@pytest.mark.parametrize("name", RANKS)
def test_known_ranks(name, t0):
    assert dae.ranks(*linearized(name, t0)) == RANKS[name]


@pytest.mark.parametrize("chains", [(), (1, 1), (2, 1), (3,), (3, 2), (4, 1), (5,)], ids=str)
def test_disguised_normal_forms(chains):
    m, index = 1 + sum(chains), max(chains, default=0)
    expected = [m - sum(size > i for size in chains) for i in range(index + 1)]
    assert dae.ranks(*disguised(chains)) == expected


def test_without_the_derivative_term_the_index_is_that_of_the_frozen_pencil():
    A, D, B = linearized("hidden_chain")
    assert len(dae.ranks(A, D, B, derivative_term=False)) - 1 == 3
    E = (A @ D).detach()
    M = torch.linalg.solve(E + B.detach() * 2, E)  # the ranks of its powers fall until the index
    powers = [torch.linalg.matrix_power(M, k) for k in range(5)]
    assert [int(torch.linalg.matrix_rank(P, atol=1e-10)) for P in powers] == [4, 3, 2, 1, 1]


@pytest.mark.parametrize("name", ["moving_constraint", "hidden_chain"])
def test_the_stated_solutions_solve(name):
    f, d, curve = getattr(dae, name)()
    residual = utp.jet(
        lambda t: f(utp.derivative(lambda s: d(curve(s), s), t), curve(t), t), tensor([0.7, 1, 0])
    )
    assert residual.abs().max() < 1e-14


def test_the_pendulums_linearization():
    A, D, B = linearized("pendulum")
    angle, rate = math.cos(0.7), -math.sin(0.7)
    x, z = math.sin(angle), -math.cos(angle)
    tension, I = rate**2 - 9.81 * z, torch.eye(5, dtype=torch.float64)
    rows = [[0, 0, -1, 0, 0], [0, 0, 0, -1, 0], [tension, 0, 0, 0, x], [0, tension, 0, 0, z]]
    torch.testing.assert_close(B.coefficients[0], tensor([*rows, [2 * x, 2 * z, 0, 0, 0]]))
    torch.testing.assert_close(B.coefficients[1, 4, :2], 2 * rate * tensor([-z, x]))
    assert torch.equal(A.coefficients, utp.taylor(I[:, :4], order=5))
    assert torch.equal(D.coefficients, utp.taylor(I[:4], order=5))


@pytest.mark.parametrize("name", ["pendulum", "hidden_chain", "disguised"])
def test_projectors_are_admissible_in_every_coefficient(name):
    earlier, matrices = [], disguised((3, 2)) if name == "disguised" else linearized(name)
    for G, Q in dae.matrix_sequence(*matrices):
        assert_same(Q @ Q, Q)
        assert_same(G @ Q, 0 * Q)
        assert torch.linalg.matrix_rank(G, atol=1e-10) + Q.trace().round() == len(G)
        for other in earlier:
            assert_same(Q @ utp.Taylor(other.coefficients[: len(Q.coefficients)]), 0 * Q)
        earlier.append(Q)
    assert len(earlier) >= 4


def test_an_underdetermined_equation_is_refused():
    problem = (lambda w, y, t: torch.stack([w[0] + y[1], w[0] + y[1]]), lambda y, t: y[:1])
    with pytest.raises(ValueError, match="not regular"):
        dae.ranks(*dae.linearize(*problem, lambda t: torch.stack([t, t]), 0.0))


def test_a_point_where_the_index_changes_is_refused():
    problem = (lambda w, y, t: torch.stack([w[0] - y[1], y[0] + t * y[1]]), lambda y, t: y[:1])
    assert dae.ranks(*dae.linearize(*problem, lambda t: torch.stack([t, t]), 0.5)) == [1, 2]
    with pytest.raises(torch.linalg.LinAlgError, match="rank changes"):
        dae.ranks(*dae.linearize(*problem, lambda t: torch.stack([t, t]), 0.0))
