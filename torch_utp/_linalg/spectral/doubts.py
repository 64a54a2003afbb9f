"""Warnings for a value that exists where its derivative does not."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..._engine.levels import anywhere
from ..._runtime import torch_private as private
from ..._runtime.dispatch import register
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..._runtime.report import TieWarning, warn, where


def alert(marked: Tensor, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn if the mask of the batch's shape marks an item, which ``{where}`` names."""
    if anywhere(marked):
        item = "an item under vmap" if private.is_wrapped(marked) else where(marked)
        warn(message.format(where=item), category)


class Doubt(Operator):
    """The identity, which warns of ties when a series or a derivative passes."""

    schema = "doubt(Tensor X, Tensor marked, str message, bool derived) -> Tensor"

    @staticmethod
    def compute(X: Tensor, marked: Tensor, message: str, derived: bool) -> Tensor:
        if derived or len(X) > 1:
            alert(marked[0], message, TieWarning)
        return X.new_empty(X.shape).copy_(X)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, marked, ctx.message, _ = inputs
        save(ctx, marked)

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dX: Tensor, *_: None) -> Tensor:
        return doubt(dX, saved[0], ctx.message, True)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], X_bar: Tensor) -> Derivatives:
        return doubt(X_bar, saved[0], ctx.message, True), None, None, None


doubt = register(Doubt)
