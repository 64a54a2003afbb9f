"""The generalized eigenproblem."""

import pytest
import torch
from solver_oracles import (
    close,
    definite,
    dtypes,
    identity,
    mul,
    series,
)

import torch_utp as utp


def test_generalized_judges_the_symmetry_of_its_own_input():
    B = series([[1, 0], [0, 1e-12]])
    utp.eigh_generalized(series([[1, 1e-12], [0, 0]]), series([[1e12, 0], [0, 1]]))
    with pytest.warns(UserWarning, match="eigh_generalized: A is far from symmetric"):
        utp.eigh_generalized(series([[1, 1], [0, 1]]), B)


def test_generalized_closed_form():
    A, B = series([[2, 0], [0, 6]], [[0, 1], [1, 0]], D=5), series([[1, 0], [0, 2]], D=5)
    expected = [[2, 3], [0, 0], [-0.5, 0.5], [0, 0], [0.25, -0.25]]
    close(utp.eigh_generalized(A, B).eigenvalues, expected)


@dtypes
def test_generalized_equations_and_signs(dtype):
    A, B = definite(4, 2, 3, dtype=dtype), definite(4, 3, dtype=dtype)
    w, V = utp.eigh_generalized(A, B)
    close(mul(A, V), mul(B, V, torch.diag_embed(w).to(dtype)))
    close(mul(V.mH, B, V), identity(V), 1e-9)
    close(utp.eigh_generalized(A, identity(A)).eigenvectors, utp.eigh(A).eigenvectors)
    assert (V[0].gather(-2, V[0].abs().argmax(-2, keepdim=True)).real > 0).all()
