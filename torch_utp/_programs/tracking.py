"""Whether a tensor carries a derivative."""

import threading

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.dispatch import has_tangent, register
from .._runtime.operator import Decision

_last = threading.local()


class Sense(Decision):
    """Only an operator passes every level of `torch.func`, and so sees the tangents of all."""

    schema = "sense(Tensor X) -> Tensor"

    @staticmethod
    def compute(X: Tensor) -> Tensor:
        return X.new_zeros(X.shape)

    @classmethod
    def differentiable(cls, *args: Tensor) -> Tensor:
        _last.tracked = True
        return _sense(args[0].detach())


_sense = register(Sense)


def is_tracked(value: Tensor) -> bool:
    """In either mode, and for any transform that is running."""
    layer = value
    while not layer.requires_grad and private.is_wrapped(layer):
        layer = torch.func.debug_unwrap(layer, recurse=False)
    _last.tracked = layer.requires_grad
    if not _last.tracked and private.in_dual_level():
        if not private.top_vmap() and has_tangent(value):
            return True
        _sense(value.unsqueeze(0)[:0])
    return bool(_last.tracked)
