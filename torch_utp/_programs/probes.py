"""Series with known answers, by each way from a call to its rule."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._runtime.compatibility import JET, known
from .transform import jet


def _series(f: Callable[[Tensor], Tensor]) -> Tensor:
    """The coefficients of f(2 + t)."""
    return jet(f, known([[2], [1], [0]])).flatten()


def _cube(x: Tensor) -> Tensor:
    return torch.outer(x, x.square()).sum()


def _assigned(x: Tensor) -> Tensor:
    y = known([0, 3])
    y[:1] = x
    y.unsqueeze_(0)[0].mul_(x)
    return y.sum()


def _through_a_constant() -> Tensor:
    """Autograd must see what a composite operator does to a constant."""
    c = known([3]).requires_grad_()
    return torch.autograd.grad(_series(lambda x: torch.outer(x, c)).sum(), c)[0]


def _batched() -> Tensor:
    return torch.func.vmap(lambda c: _series(lambda x: _cube(x.outer(c)[0])))(known([[1], [2]]))


class _Reversal(torch.autograd.Function):
    __module__ = "probe"  # the package's own Functions are not followed
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, bar: -bar)


def _slope(x: Tensor) -> Tensor:
    y = x.requires_grad_().reciprocal() * x.detach()
    return torch.autograd.grad(y.sum(), x)[0] * 8 + torch.func.grad(_cube)(x)


JET.add("a product", lambda: _series(lambda x: x * x), [4, 4, 1])
JET.add("a composite operator", lambda: _series(_cube), [8, 12, 6])
JET.add("a decomposition", lambda: _series(lambda x: torch.addcmul(x, x, x)), [6, 5, 1])
JET.add("an assignment", lambda: _series(_assigned), [10, 7, 1])
JET.add("a nested jet", lambda: _series(lambda x: jet(_cube, torch.stack([x, x]))[1]), [24, 36, 18])
JET.add("a gradient", _through_a_constant, [3])
JET.add("vmap", _batched, [[8, 12, 6], [64, 96, 48]])
JET.add("a custom Function", lambda: _series(_Reversal.apply), [2, -1, 0])
JET.add("autograd in the function", lambda: _series(_slope), [8, 16, 0])
