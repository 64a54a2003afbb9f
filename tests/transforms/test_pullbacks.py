"""The pullbacks in Taylor arithmetic."""

import pytest
import torch
from transform_samples import COMPLEX, REAL, close, general, gradchecks, slope, symmetric

import torch_utp

dtypes = pytest.mark.parametrize("dtype", [REAL, COMPLEX])
shapes = pytest.mark.parametrize(
    ("M", "N", "mode"),
    [(3, 3, "reduced"), (5, 2, "reduced"), (5, 2, "complete"), (2, 4, "reduced")],
)


def pairing(X, Y):
    """The series of the real inner product."""
    terms = [sum((X[k].conj() * Y[d - k]).sum() for k in range(d + 1)) for d in range(len(X))]
    return torch.stack(terms).real


def assert_transposes(factor, pullback, A, dA):
    results = factor(A)
    bars = [torch.randn_like(X) for X in results]
    moves = [slope(lambda X, i=i: factor(X)[i], A, dA) for i in range(2)]
    close(pairing(pullback(*results, *bars), dA), sum(map(pairing, bars, moves)), 1e-9)


@dtypes
@shapes
def test_qr_pullback_is_the_transpose_at_every_order(M, N, mode, dtype):
    A, dA = general(4, 2, M, N, dtype=dtype), torch.randn(4, 2, M, N, dtype=dtype)
    for positive in (False, True):
        assert_transposes(
            lambda X, positive=positive: torch_utp.qr(X, mode, positive=positive),
            torch_utp.qr_pullback,
            A,
            dA,
        )


@dtypes
def test_eigh_pullback_is_the_transpose_at_every_order(dtype):
    A, dA = symmetric(4, 2, 4, 4, dtype=dtype), 0.2 * symmetric(4, 2, 4, 4, dtype=dtype)
    assert_transposes(torch_utp.eigh, torch_utp.eigh_pullback, A, dA)


def assert_hessian_vector_product(factor, pullback, theirs, A):
    """For the loss Σ weight |X|⁴ over both factors, which no sign or phase changes."""
    results = factor(A)
    weights = [torch.rand_like(X[0].real) for X in results]

    def loss(*factors):
        return sum((C * X.abs() ** 4).sum() for C, X in zip(weights, factors, strict=True))

    def cotangent(C, X):
        return torch.stack(torch.func.jvp(lambda Y: 4 * C * Y * Y * Y.conj(), (X[0],), (X[1],)))

    gradient = torch.func.grad(lambda X: loss(*theirs(X)))
    A_bar = pullback(*results, *map(cotangent, weights, results))
    close(A_bar[0], gradient(A[0]))
    close(A_bar[1], slope(gradient, A[0], A[1]), 1e-8)


@dtypes
@shapes
def test_coefficient_one_of_qr_pullback_is_a_hessian_vector_product(M, N, mode, dtype):
    def factor(A):
        Q, R = torch_utp.qr(A, mode)
        return Q[..., : min(M, N)], R[..., : min(M, N), :]

    def pullback(Q, R, Q_bar, R_bar):
        Q, R = torch_utp.qr(A, mode)
        rest = Q.shape[-1] - Q_bar.shape[-1]
        pad = torch.nn.functional.pad
        return torch_utp.qr_pullback(Q, R, pad(Q_bar, (0, rest)), pad(R_bar, (0, 0, 0, rest)))

    A = general(2, M, N, dtype=dtype)
    assert_hessian_vector_product(factor, pullback, torch.linalg.qr, A)


@dtypes
def test_coefficient_one_of_eigh_pullback_is_a_hessian_vector_product(dtype):
    A = symmetric(2, 4, 4, dtype=dtype)
    assert_hessian_vector_product(torch_utp.eigh, torch_utp.eigh_pullback, torch.linalg.eigh, A)


def test_eigh_pullback_takes_any_order_and_phases():
    def rephased(A):
        w, V = torch_utp.eigh(A)
        return w.flip(-1), 1j * V.flip(-1)

    A, dA = symmetric(3, 3, 3, dtype=COMPLEX), 0.2 * symmetric(3, 3, 3, dtype=COMPLEX)
    assert_transposes(rephased, torch_utp.eigh_pullback, A, dA)


def test_qr_pullback_takes_any_basis_of_the_complement():
    turn = torch.block_diag(torch.eye(2), torch.linalg.qr(torch.randn(3, 3, dtype=REAL)).Q)

    def turned(A):
        Q, R = torch_utp.qr(A, "complete")
        return Q @ turn, R

    assert_transposes(turned, torch_utp.qr_pullback, general(3, 5, 2), general(3, 5, 2) / 5)


@pytest.mark.parametrize(
    ("factor", "pullback"),
    [(torch_utp.qr, torch_utp.qr_pullback), (torch_utp.eigh, torch_utp.eigh_pullback)],
)
def test_absent_and_broadcast_cotangents(factor, pullback):
    X, Y = factor(symmetric(3, 2, 3, 3))
    X_bar, Y_bar = torch.randn_like(X[:, 0]), torch.randn_like(Y[:, 0])
    whole = pullback(X, Y, X_bar, Y_bar)
    close(pullback(X, Y, X_bar, None) + pullback(X, Y, None, Y_bar), whole)
    close(whole[:, 1], pullback(X[:, 1], Y[:, 1], X_bar, Y_bar))
    with pytest.raises(ValueError, match="differ in D"):
        pullback(X, Y, X_bar[:2], Y_bar)
    with pytest.raises(ValueError, match="must end in axes"):
        pullback(X, Y, X_bar, Y_bar[..., :2])


@dtypes
def test_gradients_with_respect_to_each_argument(dtype):
    Q, R = torch_utp.qr(general(2, 4, 2, dtype=dtype), "complete")
    bars = torch.randn_like(Q), torch.randn_like(R)
    gradchecks(torch_utp.qr_pullback, Q, R, *bars, second=False)
    w, V = torch_utp.eigh(symmetric(2, 3, 3, dtype=dtype))
    bars = torch.randn_like(w), torch.randn_like(V)
    gradchecks(torch_utp.eigh_pullback, w, V, *bars, second=False)


def test_deficient_rank_is_refused():
    Q, R = torch_utp.qr(torch.ones(1, 3, 2, dtype=REAL))
    with pytest.raises(torch.linalg.LinAlgError, match="rank-deficient"):
        torch_utp.qr_pullback(Q, R, Q, None)
