"""Long sums near the identity, whose terms are too small to change the largest one by one."""

import pytest
import torch

import torch_utp

EPS = torch.finfo(torch.float32).eps


@pytest.mark.parametrize(("dtype", "N"), [(torch.float32, 128), (torch.complex64, 96)])
@pytest.mark.parametrize("distance", [0.003, 0.03])
def test_single_precision_near_the_identity(compiled, dtype, N, distance):
    E = torch.randn(16, N, N, dtype=dtype) * distance / (4 * N**0.5)
    A = torch.eye(N) + E + E.mH
    exact = A.to(torch.promote_types(dtype, torch.float64))
    error = torch_utp.linalg.slogdet(A)[1] - torch.linalg.slogdet(exact)[1]
    assert error.abs().median() <= 8 * EPS * N**0.5
    for name, roundings in ("inv", 2.5), ("cholesky", 0.8):
        error = getattr(torch_utp.linalg, name)(A) - getattr(torch.linalg, name)(exact)
        assert error.norm(dim=(1, 2)).median() <= roundings * EPS * N**0.5


def test_the_tangent_of_a_large_logarithm(backend):
    A, dA = torch.eye(60) + 0.001 * torch.randn(16, 60, 60), torch.randn(16, 60, 60)
    exact = torch.linalg.solve(A.double(), dA.double()).diagonal(0, 1, 2).sum(-1)
    found = torch.func.jvp(lambda A: torch_utp.linalg.slogdet(A)[1], (A,), (dA,))[1]
    assert (found - exact).norm() <= 4 * EPS * exact.norm()
