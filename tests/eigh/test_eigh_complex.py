"""The Hermitian eigendecomposition."""

import pytest
import torch
from transform_samples import (
    COMPLEX,
    close,
    convolve,
    gradchecks,
    identity_like,
    precise_eigh,
    precise_series,
    precisions,
    series,
    symmetric,
)

import torch_utp


def test_projector_closed_form():
    A = series([[[2, 1], [1, 2]], [[0, -1j], [1j, 0]], [[0, 0], [0, 0]]], COMPLEX)
    top = torch_utp.eigh(A).eigenvectors[..., 1:]
    close(torch_utp.matmul(top, top.mH)[:, 1, 0], series([0.5, 0.5j, -0.25], COMPLEX))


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
