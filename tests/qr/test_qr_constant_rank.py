"""QR of a series whose leading columns span it."""

import pytest
import torch
from references import assert_close, assert_qr, convolve, full_rank, mp_qr, randn, tensor

import torch_utp
from torch_utp import linalg

pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")


def spanned(D, batch, M, N, rank):
    X = full_rank(D, batch, M, rank)
    return torch.cat([X, convolve(X, randn(D, *batch, rank, N - rank))], -1)


def test_a_closed_form(dtype):
    A = torch_utp.taylor(
        tensor([[3, 0], [4, 0], [0, 0]]), tensor([[1, 0], [0, 0], [0, 0]]), order=2
    )
    Q, R = torch_utp.qr(A.to(dtype), positive=True, constant_rank=True)
    assert_close(R[:, 0, 0], tensor([5, 0.6, 0.064]), 4)
    assert not R.flatten(1)[:, 1:].any()
    assert_qr(A.to(dtype), Q, R)


@pytest.mark.parametrize("mode", ["reduced", "complete"])
@pytest.mark.parametrize(("M", "N"), [(6, 4), (4, 4), (3, 5)])
def test_ranks_that_differ_between_items(dtype, M, N, mode):
    ranks = [0, 1, 2, min(M, N)] * 30
    A = torch.stack([spanned(4, (), M, N, r) if r else 0 * randn(4, M, N) for r in ranks], 1)
    Q, R = torch_utp.qr(A.to(dtype), mode, positive=True, constant_rank=True)
    assert_close(convolve(Q, R).to(dtype), A, 200)
    identity = torch.eye(Q.shape[-1]).expand(len(ranks), -1, -1)
    assert_close(convolve(Q.mT, Q).to(dtype), torch_utp.taylor(identity, order=3), 200)
    assert not any(R[:, item, rank:].any() for item, rank in enumerate(ranks))
    assert_close(Q[:, 2, :, :2], mp_qr(A[:, 2, :, :2])[0], 100)


def test_full_rank_gives_the_usual_factors_at_any_scale_of_the_columns(dtype):
    A = (full_rank(3, (5,), 5, 3) * tensor([1e-10, 1, 1e10])).to(dtype)
    for X, Y in zip(torch_utp.qr(A, constant_rank=True), torch_utp.qr(A), strict=True):
        assert_close(X, Y.double(), 20)


@pytest.mark.parametrize("precision", [torch.float64, torch.complex128])
def test_derivatives_along_the_rank(precision):
    def factors(X, C):
        Q, R = linalg.qr(torch.cat([X, X @ C], -1), constant_rank=True)
        return Q[..., :2], R

    inputs = [
        torch.randn(2, *shape, dtype=precision).requires_grad_() for shape in ((4, 2), (2, 1))
    ]
    assert torch.autograd.gradcheck(factors, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(factors, inputs, fast_mode=True)
    torch.testing.assert_close(torch.vmap(factors)(*inputs), factors(*inputs))
    compiled = torch.compile(factors, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(compiled(*inputs), factors(*inputs))
    slopes = torch_utp.derivative(lambda x: factors(*x), inputs, [inputs[0], 1 + inputs[1]])
    expected = torch.func.jvp(factors, tuple(inputs), (inputs[0], 1 + inputs[1]))[1]
    torch.testing.assert_close(slopes, expected)


def test_refusals_name_the_item(dtype):
    A = spanned(3, (2,), 4, 3, 1).to(dtype)
    A[2, 1, 0, 2] += 0.01
    with pytest.raises(torch.linalg.LinAlgError, match=r"rank changes .* in batch item 1"):
        torch_utp.qr(A, constant_rank=True)
    A[0, 0, 0, 2] += 0.01
    with pytest.raises(torch.linalg.LinAlgError, match=r"in batch item 0, .*qr_pivoted"):
        torch_utp.qr(A, constant_rank=True)


def test_an_item_that_is_not_finite_stays_alone():
    A = spanned(2, (2,), 4, 3, 2)
    A[0, 0, 1, 2] = torch.nan
    Q, R = torch_utp.qr(A, constant_rank=True)
    assert Q[:, 0].isnan().all()
    assert_qr(A[:, 1], Q[:, 1], R[:, 1], 100)
