import runpy
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from torch_utp import linalg


@pytest.fixture(scope="module")
def example():
    path = Path(__file__).parents[2] / "examples" / "whitening.py"
    return SimpleNamespace(**runpy.run_path(str(path)))


def test_first_gradient_is_nan_through_eigh_and_right_here(example):
    X = example.make_data()
    identity, S = torch.eye(6, dtype=X.dtype), X.mT @ X / len(X)
    assert example.loss_and_gradient(example.invsqrtm_through_eigh, identity, X)[1].isnan().any()
    assert_close(example.loss_and_gradient(linalg.invsqrtm, identity, X)[1], 4 * (S - S @ S))


def test_training_finds_the_covariance(example):
    X = example.make_data()
    C, losses = example.train(X)
    assert losses[0] > 10 and losses[-1] < 1e-10
    assert_close(C, X.mT @ X / len(X), atol=1e-5, rtol=0)
