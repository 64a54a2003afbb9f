"""The variables of expansion: each call of `jet` has its own, so that calls can nest."""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.report import warn
from .sharing import Sharing

_ranks = itertools.count()
MOST_TERMS = 8  # beyond, a call for each pair of terms costs more than stacking them


class Ledger:
    """The coefficients that the rules of one run could not determine. See `carrying.py`."""

    def __init__(self, probing: bool = False) -> None:
        self.probing = probing  # whether the rules are to make another choice where they have one
        self.clear()

    def clear(self) -> None:
        self.drawn = 0  # how many arbitrary numbers those choices have used
        self.losses: list[int] = []  # of top coefficients, for each rule that lost some
        self.open = False  # whether a rule lost all

    def is_clean(self) -> bool:
        """Whether the run needs no other beside it."""
        return not (self.probing or self.open or self.losses)

    def enter(self, lost: Tensor, D: int) -> None:
        self.open |= anywhere(lost == D)
        if anywhere(some := lost % D):
            self.losses.append(int(innermost(some).max()))


class Level:
    """One variable t. A polynomial of a lower rank is a constant to one of a higher rank."""

    def __init__(
        self,
        witness: Tensor | None = None,
        records: bool = False,
        ledger: Ledger | None = None,
        enclosing: tuple["Level", ...] = (),
        count: int = 0,
    ) -> None:
        self.enclosing = enclosing  # the levels of the calls that are running, outermost first
        self.count = count  # of coefficients
        self.termwise = 0 < count <= MOST_TERMS and not enclosing  # see `shortcuts`
        self.sharing: Sharing | None = None  # set by a driver
        self.ledger = ledger
        self.rank = next(_ranks)
        self.closed = False
        self.unfollowed = False  # whether the run must be repeated. See `_programs/foreign`.
        self.witness = witness  # batched by a vmap over curves that share their coefficient 0
        self.records = records  # whether autograd must see every rule, even under no_grad
        self.opened_in_custom_function = in_custom_function()
        self.checks: list[Callable[[], None]] = []
        self.on_close: list[Callable[[], None]] = []

    def shared(self, value: Tensor) -> Tensor:
        """A coefficient 0 without its graph, and without the axis of a driver's directions.

        All directions start at one point. Dropping their axis lets a program branch there,
        although it runs under `vmap`.
        """
        value = value.detach()
        if self.witness is None or getattr(value, "_level", None) is not None:
            return value
        if private.transform_level(value) < private.transform_level(self.witness):
            return value
        return _FirstOfBatch.apply(value, self.witness)

    def apart(self) -> AbstractContextManager[None]:
        """A context for a step whose directions may have nothing in common. See `sharing.py`."""
        return self.sharing.suspended() if self.sharing else nullcontext()

    def keep_unchanged(self, copy: Tensor) -> None:
        """Fail on closing if `copy`, which in torch would be an alias, has been written to."""
        if self is OUTSIDE or type(copy) is not Tensor or copy.is_inference():
            return
        plain = innermost(copy)
        version = private.version_of(plain)

        def check() -> None:
            if type(copy) is not Tensor or private.version_of(plain) != version:
                raise RuntimeError(
                    "The function wrote to x.detach() or x.data of a Taylor value x, which cannot "
                    "pass the change on to x. Write to x itself, or to x.detach().clone()."
                )
            warn_if_marked(copy)

        self.checks.append(check)


def warn_if_marked(detached: Tensor) -> None:
    if detached.requires_grad:
        warn(
            "torch_utp: the function takes a gradient in x.detach() of a Taylor value x. That is a "
            "constant, so the gradient will not vary with x. Call requires_grad_() on x itself, "
            "or use torch.func.grad."
        )


def innermost(value: Tensor) -> Tensor:
    """The tensor inside the wrappers of `torch.func`."""
    while private.is_wrapped(value):
        value = torch.func.debug_unwrap(value, recurse=False)
    return value


def anywhere(mask: Tensor) -> bool:
    """Whether any entry is set, in any item of the `vmap`s that are running."""
    if mask.is_meta:
        return False
    return current.decide(innermost(mask)) if current.decide else bool(innermost(mask).any())


class _FirstOfBatch(torch.autograd.Function):
    """Item 0 of the batch of the innermost `vmap` that maps over `witness`."""

    @staticmethod
    def forward(value: Tensor, witness: Tensor) -> Tensor:
        return value.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> None:
        return None

    @staticmethod
    def vmap(info: Any, dims: Any, value: Tensor, witness: Tensor) -> tuple[Tensor, None]:
        return (value if dims[0] is None else value.select(dims[0], 0)), None


def in_custom_function() -> bool:
    """Whether the `forward` of an `autograd.Function` is running, which turns forward mode off."""
    return not (private.forward_grad_enabled() or torch.is_inference_mode_enabled())


OUTSIDE = Level()


class _Current(threading.local):
    level = OUTSIDE
    decide: Callable[[Tensor], bool] | None = None  # `anywhere`, while `capture` records


current = _Current()


@contextmanager
def opened(level: Level) -> Iterator[None]:
    """Make `level` the variable of the polynomials that are made in the block."""
    outer, current.level = current.level, level
    try:
        yield
        for check in level.checks:
            check()
    finally:
        current.level = outer
        level.closed = True
        level.checks.clear()
        while level.on_close:
            level.on_close.pop()()
