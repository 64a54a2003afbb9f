"""The drivers against nested autograd of a function on plain tensors."""

import torch

import torch_utp


def by_autograd(f, x, v, order):
    """The derivatives of `f(x + t v)` from order 0, by reverse mode alone."""
    t = torch.zeros((), dtype=x.dtype, requires_grad=True)
    results = [f(x + t * v)]
    for _ in range(order):
        y, w = results[-1], torch.zeros_like(results[-1], requires_grad=True)
        if y.requires_grad:
            (pulled,) = torch.autograd.grad(y, t, w, create_graph=True, materialize_grads=True)
            w = torch.autograd.grad(pulled, w, create_graph=True, materialize_grads=True)[0]
        results.append(w)
    return results


def assert_near(got, expected):
    size = expected.abs().max().item()
    assert size > 1e-6
    tolerance = 1e-4 if got.dtype == torch.float32 else 1e-9
    torch.testing.assert_close(got, expected, rtol=0, atol=tolerance * size)


def assert_derivatives(f, x, reference=None, order=3):
    v = torch.randn_like(x)
    series = torch_utp.jet(f, torch_utp.taylor(x, v, order=order))
    factor = 1
    for k, expected in enumerate(by_autograd(reference or f, x, v, order)):
        assert_near(series[k] * factor, expected)
        factor *= k + 1


def assert_drivers(f, x, reference=None):
    """Between them, these run `f` under `vmap`, under `vjp`, and with collapsed directions."""

    def scalar(g):
        return lambda x: g(x).sin().sum()

    expected = torch.autograd.functional.hessian(scalar(reference or f), x)
    assert_near(torch_utp.hessian(scalar(f), x), expected)
    assert_near(torch_utp.laplacian(scalar(f), x), expected.trace())
