"""Hard values: extreme scales, and matrices that strain the QL iteration."""

import pytest
import torch
from kernel_checks import extreme, gradient
from references import (
    assert_close,
    assert_eigh,
    separated,
    tensor,
    tied_eigenvalues,
    with_eigenvalues,
)

import torch_utp
from torch_utp._runtime.backends import choice
from torch_utp._runtime.codes import Status


@pytest.mark.parametrize("N", [1, 2, 3, 7])
@pytest.mark.parametrize("power", [-1, 1])
def test_scaling_scales_the_eigenvalues(backend, dtype, N, power):
    A, scale = separated(4, (5,), N, dtype), extreme(dtype) ** power
    (w, V), expected = torch_utp.eigh(A * scale), torch_utp.eigh(A)
    assert_close(w / scale, expected.eigenvalues)
    assert_close(V, expected.eigenvectors)
    w_bar, V_bar = torch.randn_like(w), torch.randn_like(V)
    A_bar = gradient(torch_utp.eigh, A * scale, w_bar / scale, V_bar)
    assert_close(A_bar.flip(0) * scale, gradient(torch_utp.eigh, A, w_bar, V_bar).flip(0), 300)


@pytest.mark.parametrize("power", [-1, 1])
def test_scaling_keeps_ties(backend, dtype, power):
    w = torch.stack([tied_eigenvalues(4, [level, 0, 4, 2]) for level in range(5)], 1)
    A, scale = with_eigenvalues(w)[0].to(dtype), extreme(dtype) ** power
    result = torch_utp.eigh_ex(A * scale)
    assert torch.equal(result.determined, torch_utp.eigh_ex(A).determined)
    assert_close(result.eigenvalues / scale, w, 1000)


def test_a_failure_of_lapack_to_converge_is_reported(monkeypatch):
    """No matrix is known on which the iterations fail, so a diagonal one stands in for it."""
    original = torch.linalg.eigh

    def failing(A, *args, **kwargs):
        if (A[..., 0, 1] == 0).any():
            raise torch.linalg.LinAlgError("The algorithm failed to converge")
        return original(A, *args, **kwargs)

    A = separated(2, (5,), 3)
    A[0, 3] = torch.diag(tensor([1, 2, 3]))
    monkeypatch.setattr(torch.linalg, "eigh", failing)
    with choice.forced("blocked"):
        for f in torch_utp.eigh, torch_utp.eigvalsh:
            with pytest.raises(torch.linalg.LinAlgError, match="not converge in batch item 3"):
                f(A)
        w, V, info, determined = torch_utp.eigh_ex(A)
    assert info.tolist() == [0, 0, 0, Status.NOT_CONVERGED, 0]
    assert w[:, 3].isnan().all() and V[:, 3].isnan().all() and not determined[3].any()
    assert_eigh(A[:, info == 0], w[:, info == 0], V[:, info == 0])


@pytest.mark.parametrize("d", [0, 2])
@pytest.mark.parametrize("f", [torch_utp.eigh, torch_utp.eigvalsh])
def test_a_grossly_unsymmetric_input_warns(backend, dtype, f, d):
    A = separated(3, (4,), 3, dtype)
    f(A + 50 * torch.finfo(dtype).eps * torch.randn_like(A))
    A[d, 2, 0, 1] += 1
    for scale in 1, extreme(dtype), 1 / extreme(dtype):
        with pytest.warns(UserWarning, match="symmetric in batch item 2, .*UPLO") as caught:
            f(A * scale)
        assert [warning.filename for warning in caught] == [__file__]
    f(A, "L")
    assert not torch_utp.eigh_ex(A).info.any()
