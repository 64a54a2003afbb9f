"""The pullbacks in Taylor arithmetic."""

import torch
from transform_samples import (
    COMPLEX,
    assert_hessian_vector_product,
    assert_transposes,
    dtypes,
    symmetric,
)

import torch_utp


@dtypes
def test_eigh_pullback_is_the_transpose_at_every_order(dtype):
    A, dA = symmetric(4, 2, 4, 4, dtype=dtype), 0.2 * symmetric(4, 2, 4, 4, dtype=dtype)
    assert_transposes(torch_utp.eigh, torch_utp.eigh_pullback, A, dA)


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
