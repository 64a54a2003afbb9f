"""The two examples that start at a tie."""

import elasticity
import spd_network
import torch
from torch.testing import assert_close

import torch_utp


def test_the_stiffness_at_rest_is_that_of_linear_elasticity():
    def linear(u):
        H = elasticity.deformation_gradients(u) - torch.eye(2)
        shear, volume = (H + H.mT).square().sum((-2, -1)) / 4, H.diagonal(0, -2, -1).sum(-1)
        return (elasticity.SHEAR * shear + elasticity.LAME / 2 * volume**2).mean()

    rest = elasticity.at_rest()
    expected = elasticity.torch_hessian(linear, rest)
    assert_close(torch_utp.hessian(elasticity.energy, rest), expected, rtol=0, atol=1e-10)
    assert not elasticity.torch_hessian(elasticity.energy, rest).isfinite().all()


def test_newton_converges():
    u, residuals = elasticity.newton(torch_utp.hessian)
    assert residuals[0] > 1e-2 and residuals[-1] < 1e-12
    assert u[-1, -1, 1] < -0.1


def test_the_network_has_the_right_gradient_and_learns():
    plain, (C, labels) = spd_network.Network(), spd_network.make_data()
    safe = torch_utp.tie_safe(plain)
    assert not spd_network.first_gradient(plain, C, labels).isfinite().all()
    W = torch.eye(spd_network.SIZE, requires_grad=True)
    scores = plain.classify(torch_utp.linalg.logm(W @ C @ W.mT).flatten(-2))
    (expected,) = torch.autograd.grad(torch.nn.functional.cross_entropy(scores, labels), W)
    assert_close(spd_network.first_gradient(safe, C, labels), expected, rtol=0, atol=1e-5)
    losses = spd_network.train(safe, C, labels)
    assert losses[0] > 1 and losses[-1] < 0.2
