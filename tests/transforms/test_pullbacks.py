"""The pullbacks in Taylor arithmetic."""

import pytest
import torch
from transform_samples import close, dtypes, general, gradchecks, symmetric

import torch_utp


@pytest.mark.parametrize(
    ("factor", "pullback"),
    [(torch_utp.qr, torch_utp.qr_pullback), (torch_utp.eigh, torch_utp.eigh_pullback)],
)
def test_absent_and_broadcast_cotangents(factor, pullback):
    X, Y = factor(symmetric(3, 2, 3, 3))
    X_bar, Y_bar = torch.randn_like(X[:, 0]), torch.randn_like(Y[:, 0])
    whole = pullback(X, Y, X_bar, Y_bar)
    close(pullback(X, Y, X_bar, None) + pullback(X, Y, None, Y_bar), whole)
    close(whole[:, 1], pullback(X[:, 1], Y[:, 1], X_bar, Y_bar))
    with pytest.raises(ValueError, match="differ in D"):
        pullback(X, Y, X_bar[:2], Y_bar)
    with pytest.raises(ValueError, match="must end in axes"):
        pullback(X, Y, X_bar, Y_bar[..., :2])


@dtypes
def test_gradients_with_respect_to_each_argument(dtype):
    Q, R = torch_utp.qr(general(2, 4, 2, dtype=dtype), "complete")
    bars = torch.randn_like(Q), torch.randn_like(R)
    gradchecks(torch_utp.qr_pullback, Q, R, *bars, second=False)
    w, V = torch_utp.eigh(symmetric(2, 3, 3, dtype=dtype))
    bars = torch.randn_like(w), torch.randn_like(V)
    gradchecks(torch_utp.eigh_pullback, w, V, *bars, second=False)
