"""Derivatives with known answers, through the operators. See `_runtime/compatibility.py`."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.func import grad, vmap

from .._runtime import torch_private as private
from .._runtime.codes import Signs
from .._runtime.compatibility import AUTOGRAD, TRANSFORMS, Unavailable, known
from .qr.rules import qr

Function = Callable[[Tensor], Tensor]

# The length of (x, 3), and its first two derivatives, at x = 4.
_VALUE, _SLOPE, _CURVATURE = 5.0, 0.8, 0.072


def _length(x: Tensor) -> Tensor:
    column = torch.stack([x, torch.full_like(x, 3)]).view(1, 2, 1)
    R: Tensor = qr(column, Signs.POSITIVE, True)[1]
    return R.sum()


def _backward() -> Tensor:
    x = known(4).requires_grad_()
    value = _length(x)
    (slope,) = torch.autograd.grad(value, x, create_graph=True)
    return torch.stack([value, slope, *torch.autograd.grad(slope, x)])


def _forward() -> Tensor:
    with contextlib.nullcontext() if private.in_dual_level() else forward_ad.dual_level():
        value, slope = forward_ad.unpack_dual(_length(private.make_dual(known(4), known(1), 0)))
        return torch.zeros_like(value) if slope is None else slope


def _noticed(x: Tensor) -> Tensor:
    return x * private.transforms_active()


AUTOGRAD.add("backward", _backward, [_VALUE, _SLOPE, _CURVATURE])
AUTOGRAD.add("forward mode", _forward, _SLOPE)
# The probes below cost a second or two of imports, so they wait for a transform.
AUTOGRAD.add("the test for a transform", lambda: vmap(_noticed)(known([4])), [4])


def _jvp(f: Function) -> Function:
    try:
        torch.func.jvp(torch.sin, (known(0),), (known(1),))
    except RuntimeError:
        if private.in_dual_level():  # the caller has the only level
            raise Unavailable from None
        raise
    return lambda x: torch.func.jvp(f, (x,), (torch.ones_like(x),))[1]


def _add(title: str, x: float | list[float], expected: float | list[float]) -> None:
    transforms: dict[str, Any] = {"grad": grad, "jvp": _jvp, "vmap": vmap}

    def probe() -> Tensor:
        f: Function = _length
        for name in reversed(title.split(" of ")):
            f = transforms[name](f)
        return f(known(x))

    TRANSFORMS.add(title, probe, expected)


_add("vmap", [4, 0], [_VALUE, 3])
_add("grad", 4, _SLOPE)
_add("jvp", 4, _SLOPE)
_add("vmap of grad", [4, -4], [_SLOPE, -_SLOPE])
for _title in "grad of grad", "grad of jvp", "jvp of grad", "jvp of jvp":
    _add(_title, 4, _CURVATURE)
