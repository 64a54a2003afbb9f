"""qlift and the Newton-Hensel steps."""

import pytest
import torch
from transform_samples import (
    COMPLEX,
    REAL,
    close,
    convolve,
    general,
    gradchecks,
    identity_like,
    series,
    symmetric,
)

import torch_utp

STEPS = [(D, E) for D in range(1, 5) for E in range(1, D + 1)]
SHAPES = [(3, 3, "reduced"), (5, 2, "reduced"), (5, 2, "complete"), (2, 4, "reduced")]
dtypes = pytest.mark.parametrize("dtype", [REAL, COMPLEX])
shapes = pytest.mark.parametrize(("M", "N", "mode"), SHAPES)


def lifted(lift, A, known, steps):
    for D in steps:
        known = lift(A[:D], *known)
    return known


@dtypes
@shapes
def test_every_step_of_qr_lift_gives_qr(M, N, mode, dtype):
    A = general(8, 2, M, N, dtype=dtype)
    Q, R = torch_utp.qr(A, mode)
    for D, E in STEPS:
        result = torch_utp.qr_lift(A[: D + E], Q[:D], R[:D])
        close(result, (Q[: D + E], R[: D + E]))
        assert torch.equal(result.Q[:D], Q[:D]) and torch.equal(result.R[:D], R[:D])


@dtypes
def test_every_step_of_eigh_lift_gives_eigh(dtype):
    A = symmetric(8, 2, 4, 4, dtype=dtype)
    w, V = torch_utp.eigh(A)
    for D, E in STEPS:
        result = torch_utp.eigh_lift(A[: D + E], w[:D], V[:D])
        close(result, (w[: D + E], V[: D + E]))
        assert torch.equal(result.eigenvalues[:D], w[:D])
        assert torch.equal(result.eigenvectors[:D], V[:D])


@dtypes
@shapes
def test_qr_doubling_equals_sequential_lifting_from_any_signs(M, N, mode, dtype):
    A = general(8, M, N, dtype=dtype)
    Q0, R0 = torch.linalg.qr(A[:1], mode)
    signs = torch.randn(Q0.shape[-1], dtype=dtype).sgn()
    known = Q0 * signs, signs.conj()[:, None] * R0
    Q, R = lifted(torch_utp.qr_lift, A, known, (2, 4, 8))
    close((Q, R), lifted(torch_utp.qr_lift, A, known, range(2, 9)))
    close((Q[:1], R[:1]), known)
    close(convolve(Q, R), A)
    close(convolve(Q.mH, Q), identity_like(Q.mH @ Q))
    assert not R.tril(-1).any()
    K = min(M, N)
    close(Q[..., :K] / Q[0, 0, :K].sgn(), (P := torch_utp.qr(A).Q) / P[0, 0].sgn())


@dtypes
def test_eigh_doubling_equals_sequential_lifting_in_any_order_and_signs(dtype):
    A = symmetric(8, 4, 4, dtype=dtype)
    order, signs = [2, 0, 3, 1], torch.randn(4, dtype=dtype).sgn()
    w0, V0 = torch.linalg.eigh(A[:1])
    known = w0[..., order], V0[..., order] * signs
    w, V = lifted(torch_utp.eigh_lift, A, known, (2, 4, 8))
    close((w, V), lifted(torch_utp.eigh_lift, A, known, range(2, 9)))
    close(convolve(A, V), convolve(V, torch.diag_embed(w).to(dtype)))
    close(convolve(V.mH, V), identity_like(V))
    ours = torch_utp.eigh(A).eigenvectors[..., order]
    close(V, ours * (ours[0].conj() * known[1][0]).sum(0))


def test_closed_forms():
    A = torch_utp.taylor(series([[1, 0], [0, 1]]), series([[0, 0], [1, 0]]), order=7)
    R = lifted(torch_utp.qr_lift, A, (A[:1], A[:1]), (2, 4, 8)).R
    close(R[:, 0, 0], series([1, 0, 1 / 2, 0, -1 / 8, 0, 1 / 16, 0]))
    B = torch_utp.taylor(series([[0, 0], [0, 1]]), series([[0, 1], [1, 0]]), order=7)
    w = lifted(torch_utp.eigh_lift, B, (series([[0, 1]]), A[:1]), (2, 4, 8)).eigenvalues
    close(w[:, 0], series([0, 0, -1, 0, 1, 0, -2, 0]))
    # The circle (√(1 − t²), t).
    circle = torch_utp.qlift(series([[[1], [0]], [[0], [1]]]), 7)
    close(circle[:, 0, 0], series([1, 0, -1 / 2, 0, -1 / 8, 0, -1 / 16]))
    close(circle[:, 1, 0], series([0, 1, 0, 0, 0, 0, 0]))


def test_qr_lift_continues_a_complement_that_turns():
    A = general(6, 5, 2)
    Q, R = torch_utp.qr(A[:3], "complete")
    Q[..., 2:] = convolve(Q[..., 2:], torch_utp.qr(general(3, 3, 3)).Q)
    longer = torch_utp.qr_lift(A, Q, R)
    assert torch.equal(longer.Q[:3], Q)
    close(convolve(longer.Q.mT, longer.Q), identity_like(longer.Q))
    close(convolve(*longer), A)


@dtypes
@pytest.mark.parametrize(("M", "N"), [(3, 3), (5, 2)])
@pytest.mark.parametrize(("known", "D"), [(1, 1), (1, 3), (2, 9), (3, 4), (3, 3)])
def test_qlift(M, N, known, D, dtype):
    Q = torch_utp.qr(general(known, 2, M, N, dtype=dtype)).Q
    longer = torch_utp.qlift(Q, D)
    assert len(longer) == D and torch.equal(longer[:known], Q)
    assert longer.data_ptr() != Q.data_ptr()
    close(convolve(longer.mH, longer), identity_like(longer.mH @ longer))
    added = Q[0].mH @ longer[known:]
    close(added, added.mH)


@dtypes
def test_gradients_with_respect_to_each_argument(dtype):
    for M, N, mode in SHAPES[1:]:
        A = general(4, M, N, dtype=dtype)
        gradchecks(torch_utp.qr_lift, A, *torch_utp.qr(A[:2], mode), second=False)
    A = symmetric(4, 3, 3, dtype=dtype)
    w, V = torch_utp.eigh(A[:2])
    gradchecks(torch_utp.eigh_lift, A, w, V, second=False)
    gradchecks(lambda Q: torch_utp.qlift(Q, 5), V, second=False)


def test_one_start_broadcasts_over_many_directions():
    A = symmetric(2, 5, 3, 3)
    A[0] = A[0, 0].clone()
    close(torch_utp.qr_lift(A, *torch_utp.qr(A[:1, 0])), torch_utp.qr(A))
    close(torch_utp.eigh_lift(A, *torch_utp.eigh(A[:1, 0])), torch_utp.eigh(A))


@pytest.mark.parametrize("shape", [(2, 0, 3, 3), (2, 2, 0, 0)])
def test_empty(shape):
    A = torch.zeros(shape)
    Q, R = torch_utp.qr_lift(A, *torch_utp.qr(A[:1]))
    w, V = torch_utp.eigh_lift(A, *torch_utp.eigh(A[:1]))
    assert Q.shape == R.shape == V.shape == torch_utp.qlift(Q[:1], 2).shape == shape
    assert w.shape == shape[:-1]


@pytest.mark.parametrize(
    ("dtype", "scale", "tol"),
    [(REAL, 1e200, 1e-10), (REAL, 1e-200, 1e-10), (torch.float32, 1e25, 1e-4)],
)
def test_scale(dtype, scale, tol):
    A = symmetric(4, 3, 3, dtype=dtype)
    Q, R = torch_utp.qr_lift(scale * A, *torch_utp.qr(scale * A[:2]))
    close((Q, R / scale), tuple(torch_utp.qr(A)), tol)
    w, V = torch_utp.eigh_lift(scale * A, *torch_utp.eigh(scale * A[:2]))
    close((w / scale, V), tuple(torch_utp.eigh(A)), tol)


PAIRS = [(torch_utp.qr_lift, torch_utp.qr), (torch_utp.eigh_lift, torch_utp.eigh)]
pairs = pytest.mark.parametrize(("lift", "factor"), PAIRS)


@pairs
@pytest.mark.parametrize("bad", [torch.nan, torch.inf])
@pytest.mark.parametrize("coefficient", [0, 2])
def test_an_item_that_is_not_finite_spoils_only_itself(lift, factor, bad, coefficient):
    A = symmetric(4, 2, 3, 3)
    A[coefficient, 1, 0, 0] = bad
    for X, expected in zip(lift(A, *factor(A[:2])), factor(A[:, 0]), strict=True):
        close(X[:, 0], expected)
        assert X[2:, 1].isnan().all()


@pairs
def test_bad_arguments(lift, factor):
    A = symmetric(5, 3, 3)
    first, second = factor(A[:2])
    with pytest.raises(ValueError, match=r"at most double.*A\[:4\]"):
        lift(A, first, second)
    with pytest.raises(ValueError, match="nothing to add"):
        lift(A[:2], first, second)
    with pytest.raises(ValueError, match="differ in D"):
        lift(A[:3], first[:1], second)
    with pytest.raises(ValueError, match=r"shape \(2, 3, 3\)"):
        lift(A[:3, :2, :2], first, second)
    with pytest.raises(ValueError, match="taylor"):
        lift(A[0], first, second)
    with pytest.raises(TypeError, match="float32"):
        lift(A[:3].float(), first, second)


@pairs
@pytest.mark.parametrize("coefficient", [0, 1])
def test_the_solution_of_another_matrix_is_refused(lift, factor, coefficient):
    A = symmetric(4, 3, 3, 3)
    known = factor(A[:2])
    A[coefficient, 2, 1, 1] += 0.01
    with pytest.raises(torch.linalg.LinAlgError, match=r"coefficients of A in batch item 2\."):
        lift(A, *known)
    with pytest.raises(torch.linalg.LinAlgError, match=r"coefficients of A in batch item 2\."):
        torch.vmap(lift, in_dims=1)(A, *known)


def test_columns_that_are_not_orthonormal_are_refused():
    A = symmetric(4, 3, 3)
    (Q, R), (w, V) = torch_utp.qr(A[:2]), torch_utp.eigh(A[:2])
    for call in (
        lambda: torch_utp.qr_lift(A, 2 * Q, R / 2),
        lambda: torch_utp.eigh_lift(A, w, 2 * V),
        lambda: torch_utp.qlift(torch.stack([Q[0], Q[0]]), 3),
    ):
        with pytest.raises(torch.linalg.LinAlgError, match="not orthonormal"):
            call()


def test_ties_and_deficient_rank_are_refused():
    A = symmetric(2, 2, 3, 3)
    A[0, 1] = 1
    with pytest.raises(torch.linalg.LinAlgError, match=r"tied .* batch item 1"):
        torch_utp.eigh_lift(A, *torch_utp.eigh(A[:1]))
    with pytest.raises(torch.linalg.LinAlgError, match="rank-deficient in batch item 1"):
        torch_utp.qr_lift(A, *torch_utp.qr(A[:1]))


def test_bad_arguments_of_qlift():
    Q = torch_utp.qr(general(3, 4, 2)).Q
    with pytest.raises(ValueError, match=r"Q\[:2\]"):
        torch_utp.qlift(Q, 2)
    with pytest.raises(ValueError, match="orthonormal rows"):
        torch_utp.qlift(Q.mT, 4)
    with pytest.raises(TypeError, match="integer"):
        torch_utp.qlift(Q, 4.0)
