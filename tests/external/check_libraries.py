"""The drivers on published libraries, unchanged. Run by `make test-libraries`.

The references are differences of the library's own values, so they need no derivative of it.
"""

import os

import pytest
import torch
from torch.testing import assert_close

import torch_utp

os.environ["DDE_BACKEND"] = "pytorch"
pytestmark = pytest.mark.filterwarnings("ignore")

CASES = {}


def case(*variants):
    """Register a maker of `(f, x)`, once for each variant."""

    def register(make):
        for variant in variants:
            CASES[f"{make.__name__}-{variant}"] = lambda variant=variant: make(variant)
        return make

    return register


@pytest.fixture(autouse=True)
def _float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def definite(X):
    return X @ X.mT + torch.eye(X.shape[-1])


@case("bures", "sqrtm", "sinkhorn", "sliced")
def pot(name):
    import ot

    mean, other, even = torch.randn(3), torch.randn(3, 3), torch.ones(3) / 3
    directions = torch.nn.functional.normalize(torch.randn(3, 4), dim=0)
    return {
        "bures": lambda X: ot.gaussian.bures_wasserstein_distance(
            X[0], mean, definite(X), definite(other)
        ),
        "sqrtm": lambda X: ot.backend.get_backend(X).sqrtm(definite(X)),
        "sinkhorn": lambda X: ot.sinkhorn2(
            even, even, ot.dist(X, other), 5.0, numItermax=15, stopThr=0
        ),
        "sliced": lambda X: ot.sliced_wasserstein_distance(X, other, projections=directions),
    }[name], torch.randn(3, 3)


@case("procrustes", "special_procrustes", "special_gramschmidt", "registration", "rotvec")
def roma(name):
    import roma

    target = torch.randn(3, 3)
    return {
        "special_gramschmidt": lambda X: roma.special_gramschmidt(X[:, :2]),
        "registration": lambda X: roma.rigid_vectors_registration(X, target),
        "rotvec": lambda X: roma.rotmat_to_rotvec(roma.rotvec_to_rotmat(X / 2)),
    }.get(name, getattr(roma, name, None)), torch.randn(3, 3)


@case("rbf", "matern", "lengthscale", "likelihood")
def gpytorch(name):
    import gpytorch

    points, targets = torch.randn(4, 2), torch.randn(4)
    kernel = gpytorch.kernels.MaternKernel() if name == "matern" else gpytorch.kernels.RBFKernel()
    if name in ("rbf", "matern"):
        return lambda x: kernel(x, points).to_dense(), torch.randn(2, 2)

    class Model(torch.nn.Module):
        def forward(self):
            K = self.kernel(points)
            if name == "lengthscale":
                return K.to_dense()
            normal = gpytorch.distributions.MultivariateNormal(torch.zeros(4), K.add_jitter(0.1))
            return normal.log_prob(targets)

    model = Model()
    model.kernel = kernel
    return (
        lambda raw: torch.func.functional_call(model, {"kernel.raw_lengthscale": raw}, ()),
        torch.ones(1, 1),
    )


@case("dopri5", "rk4")
def torchdiffeq(method):
    from torchdiffeq import odeint

    layer, times = torch.nn.Linear(2, 2), torch.tensor([0, 0.5])
    options = {"method": method, "rtol": 1e-10, "atol": 1e-12}
    return lambda y: odeint(lambda t, y: layer(y).sin(), y, times, **options)[-1], torch.randn(2)


@case("dist", "expmap", "mobius_add", "lorentz", "stiefel", "spd")
def geoopt(name):
    import geoopt

    ball, lorentz, y = geoopt.PoincareBall(), geoopt.Lorentz(), torch.randn(3, 3) / 5
    frame = torch.linalg.qr(y).Q[:, :2]
    return {
        "lorentz": lambda x: lorentz.dist(lorentz.projx(x), lorentz.projx(y)),
        "stiefel": lambda x: geoopt.EuclideanStiefel().retr(frame, x[:, :2]),
        "spd": lambda x: geoopt.SymmetricPositiveDefinite().dist(definite(4 * x), definite(y)),
    }.get(name, lambda x: getattr(ball, name)(x, y)), torch.randn(3, 3) / 5


@case("burgers", "beam")
def deepxde(name):
    import deepxde as dde

    torch.set_default_device(None)
    net = dde.nn.FNN([2, 6, 1], "tanh", "Glorot normal").double()

    def residual(x):
        u = net(x.requires_grad_())
        u_xx = dde.grad.hessian(u, x, i=0, j=0)
        if name == "beam":
            result = dde.grad.hessian(u_xx, x, i=0, j=0) + 1
        else:
            result = dde.grad.jacobian(u, x, j=1) + u * dde.grad.jacobian(u, x, j=0) - u_xx / 100
        dde.grad.clear()
        return result

    return residual, torch.randn(2, 2)


def by_differences(f, x, v, radius=0.05):
    """Four coefficients of the polynomial through nine values along the line."""
    nodes = torch.cos(torch.pi * (torch.arange(9) + 0.5) / 9)
    values = torch.stack([f(x + radius * t * v).detach() for t in nodes])
    fit = torch.linalg.inv(torch.linalg.vander(nodes))[:4] / radius ** torch.arange(4)[:, None]
    return torch.tensordot(fit, values, 1)


@pytest.mark.parametrize("name", CASES)
def test_to_order_3(name):
    f, x = CASES[name]()
    v = torch.randn_like(x) * x.abs().mean() / 2
    got, expected = torch_utp.jet(f, torch_utp.taylor(x, v, order=3)), by_differences(f, x, v)
    assert expected[1].abs().max() > 1e-4
    assert_close(got, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_hessian_and_laplacian(name):
    f, x = CASES[name]()
    v = torch.randn_like(x) * x.abs().mean() / 2

    def scalar(x):
        return f(x).sin().sum()

    H = torch_utp.hessian(scalar, x).reshape(x.numel(), -1)
    expected = 2 * by_differences(scalar, x, v)[2]
    assert_close(v.flatten() @ H @ v.flatten(), expected, rtol=1e-4, atol=1e-6)
    assert_close(torch_utp.laplacian(scalar, x), H.trace(), rtol=1e-5, atol=1e-7)
