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


def test_out_is_filled_and_returned():
    A = torch.randn(4, 3, 2)
    Q, R = torch.empty(0, dtype=torch.float64), torch.empty(4, 2, 2)
    results = linalg.qr(A, out=(Q, R))
    assert results.Q is Q and results.R is R
    torch.testing.assert_close(Q.float() @ R, A)
    with pytest.warns(UserWarning, match="resized"):
        assert linalg.svdvals(A, out=R) is R and R.shape == (4, 2)
    torch.testing.assert_close(R, torch.linalg.svdvals(A))


def test_an_out_that_cannot_serve_is_left_alone():
    A, out = torch.eye(2), torch.zeros(2, 2)
    with pytest.raises(RuntimeError, match="automatic differentiation"):
        linalg.inv(A.clone().requires_grad_(), out=out)
    with pytest.raises(RuntimeError, match="cannot hold"):
        linalg.qr(A, out=(out, out.int()))
    with pytest.raises(TypeError, match="a tuple of 2 tensors"):
        linalg.qr(A, out=out)
    assert not out.any()


@pytest.mark.parametrize(
    ("A", "kind"), [(torch.ones(2, 3), ValueError), (torch.ones(2, 2).long(), TypeError)]
)
def test_a_bad_argument_is_also_a_runtime_error(A, kind):
    with pytest.raises(RuntimeError) as caught:
        linalg.inv(A)
    assert isinstance(caught.value, kind)
