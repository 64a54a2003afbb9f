"""Complex QR and the Hermitian eigendecomposition."""

import mpmath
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
    precise_eigh,
    precise_qr,
    series,
    symmetric,
)

import torch_utp

precisions = pytest.mark.parametrize(("dtype", "tol"), [(COMPLEX, 1e-12), (torch.complex64, 1e-4)])


def precise_series(function, A):
    """The Taylor coefficients of a matrix function along A, by interpolation at tiny steps."""
    with mpmath.workdps(120):
        step, D = mpmath.mpf(10) ** -20, len(A)
        terms = [mpmath.matrix(X.tolist()) for X in A]
        values = [
            function(sum((X * (k * step) ** d for d, X in enumerate(terms) if d), terms[0]))
            for k in range(D)
        ]
        weights = mpmath.matrix([[k**d for d in range(D)] for k in range(D)]) ** -1
        results = [
            sum((weights[d, k] * values[k] for k in range(1, D)), weights[d, 0] * values[0])
            / step**d
            for d in range(D)
        ]
        return series([[list(map(complex, row)) for row in X.tolist()] for X in results], A.dtype)


def test_projector_closed_form():
    A = series([[[2, 1], [1, 2]], [[0, -1j], [1j, 0]], [[0, 0], [0, 0]]], COMPLEX)
    top = torch_utp.eigh(A).eigenvectors[..., 1:]
    close(torch_utp.matmul(top, top.mH)[:, 1, 0], series([0.5, 0.5j, -0.25], COMPLEX))


@precisions
def test_qr_against_mpmath(dtype, tol):
    A = general(4, 4, 3, dtype=dtype)
    Q, R = torch_utp.qr(A, positive=True)
    close(Q, precise_series(precise_qr, A), tol)
    close(convolve(Q, R), A, tol)
    assert not R.diagonal(0, -2, -1).imag.any()


@precisions
def test_eigh_and_its_phases_against_mpmath(dtype, tol):
    A = symmetric(4, 3, 3, dtype=dtype)
    w, V = torch_utp.eigh(A)
    close(w, precise_series(lambda X: precise_eigh(X)[0], A)[..., 0].real, tol)
    close(V, precise_series(lambda X: precise_eigh(X)[1], A), tol)
    close(torch_utp.eigvalsh(A), w, tol)


def test_branches_through_a_tie():
    # I + tY + t²Z with the Pauli matrices Y and Z.
    A = series([[[1, 0], [0, 1]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]], COMPLEX)
    A = torch_utp.taylor(*A, order=3)
    w, V = torch_utp.eigh(A)
    close(w, series([[1, 1], [-1, 1], [0, 0], [-0.5, 0.5]]))
    close(convolve(A, V), convolve(V, torch.diag_embed(w).to(COMPLEX)))
    close(convolve(V.mH, V), identity_like(V))
    assert not V[:, 0].imag.any()


@pytest.mark.parametrize("UPLO", [None, "L", "U"])
@pytest.mark.filterwarnings("ignore:.*far from symmetric")  # finite differences move one entry
def test_gradcheck_on_raw_eigenvectors(UPLO):
    gradchecks(
        lambda A: torch_utp.eigh(A, UPLO), symmetric(3, 3, 3, dtype=COMPLEX), second=not UPLO
    )


def test_gradcheck_of_qr_and_matmul():
    A, B = general(3, 4, 2, dtype=COMPLEX), general(3, 2, 2, 3, dtype=COMPLEX)
    gradchecks(torch_utp.qr, A)
    gradchecks(torch_utp.matmul, A, B)


@pytest.mark.parametrize("function", [torch_utp.qr, torch_utp.eigh])
@pytest.mark.parametrize("view", [torch.conj, lambda Z: Z.conj().imag], ids=["conj", "neg"])
def test_lazy_views_as_inputs_cotangents_and_tangents(backend, function, view):
    def lazy(X):
        X = X.conj_physical() if view is torch.conj else torch.complex(X, -X)
        return view(X)

    dtype = COMPLEX if view is torch.conj else REAL
    A, dA = symmetric(2, 3, 3, dtype=dtype), symmetric(2, 3, 3, dtype=dtype)
    assert torch.equal(lazy(A), A) and (lazy(A).is_conj() or lazy(A).is_neg())

    def derivatives(X, dX):
        value, transpose = torch.func.vjp(lambda Y: function(Y)[1], X)
        return value, transpose(dX), torch.func.jvp(function, (X,), (dX,))

    close(function(lazy(A)), function(A))
    close(derivatives(lazy(A), lazy(dA)), derivatives(A, dA))
