"""torch_utp.linalg on ordinary tensors, against torch.linalg."""

import pytest
import torch
from transform_samples import COMPLEX, REAL, close, general, gradchecks, score, symmetric

from torch_utp import linalg

dtypes = pytest.mark.parametrize("dtype", [REAL, COMPLEX])
batches = pytest.mark.parametrize("batch", [(), (2, 3)])


def value_and_gradient(function, A):
    return function(A), torch.func.grad(lambda X: score(function(X)))(A)


@dtypes
@batches
@pytest.mark.parametrize("shape", [(3, 3), (5, 2), (2, 4)])
def test_qr(backend, shape, batch, dtype):
    A = general(1, *batch, *shape, dtype=dtype)[0]
    close(value_and_gradient(linalg.qr, A), value_and_gradient(torch.linalg.qr, A))
    for mode in ("complete", "r"):
        ours, theirs = linalg.qr(A, mode), torch.linalg.qr(A, mode)
        close((ours.Q, ours.R), (theirs.Q, theirs.R))


@dtypes
@batches
def test_eigh_and_eigvalsh(backend, batch, dtype):
    def up_to_phases(eigh):
        return lambda X: (eigh(X).eigenvalues, eigh(X).eigenvectors.abs())

    A = symmetric(1, *batch, 4, 4, dtype=dtype)[0]
    for ours, theirs in [
        (up_to_phases(linalg.eigh), up_to_phases(torch.linalg.eigh)),
        (linalg.eigvalsh, torch.linalg.eigvalsh),
    ]:
        close(value_and_gradient(ours, A), value_and_gradient(theirs, A))


def test_gradcheck(backend):
    gradchecks(lambda A: linalg.qr(A, "r").R, general(1, 2, 4, 2)[0])
    gradchecks(lambda A: linalg.eigh(A, "U"), symmetric(1, 2, 3, 3)[0])


@pytest.mark.parametrize("function", [linalg.qr, linalg.eigh, linalg.eigvalsh])
def test_a_vector_is_refused(function):
    with pytest.raises(ValueError, match=r"got shape \(3,\)"):
        function(torch.ones(3))
