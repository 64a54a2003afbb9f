"""Complex QR and the Hermitian eigendecomposition."""

import pytest
import torch
from transform_samples import (
    COMPLEX,
    REAL,
    close,
    symmetric,
)

import torch_utp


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
