"""Marking the items on which a function fails, and running it on the others.

A failed item is replaced by a harmless matrix, and its results by NaN. So its gradient is zero, and
leaves that of shared parameters finite.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._runtime import torch_private as private
from .._runtime.batches import new_info
from .._runtime.codes import Status
from .._runtime.dispatch import register
from .._runtime.operator import Decision
from .._runtime.passes import deferring
from .._runtime.report import is_zero, muted
from .._series.arithmetic import constant
from .cholesky.api import cholesky
from .functions import api as functions
from .lu import api as lu
from .rank import api as rank

# For each name, a call that fails on the same items, with its options as numbers.
_SCREENS: dict[str, Callable[..., Any]] = {
    "cholesky": cholesky,
    "inv": lu.inv,
    "triangular": lambda A, upper, unit: lu.solve_triangular(
        A, A[..., :1], upper=bool(upper), unitriangular=bool(unit)
    ),
    "logm": lambda A, hermitian: functions.logm(A, hermitian=bool(hermitian)),
    "powm": lambda A, p, hermitian: functions.powm(A, p, hermitian=bool(hermitian)),
    "expm": functions.expm,
    "polar": functions.polar,
    "projector": lambda A, start, stop: functions.spectral_projector(A, int(start), int(stop)),
    "pinv": rank.pinv,
    "qr_pivoted": rank.qr_pivoted,
    "gels": lambda A: rank.lstsq(A, A[..., :1], driver="gels"),
}
# These are one or two compiled kernels, which report through `first_pass`.
_DEFERRABLE = ("cholesky", "inv", "triangular", "logm", "powm", "expm", "polar")
# These take I for a failed item, and the others distinct values. A power of those could overflow.
_OF_IDENTITY = ("cholesky", "powm", "expm")


def _defers(screen: str | None, A: Tensor) -> bool:
    return not A.is_cpu and screen in _DEFERRABLE


def _not_finite(X: Tensor, axes: int = 2) -> Tensor:
    return (~X.detach().isfinite().flatten(-axes).all(-1).all(0)).int() * Status.NOT_FINITE


def _replaced(X: Tensor, info: Tensor, distinct: bool = True, axes: int = 2) -> Tensor:
    """X with a constant diagonal matrix, or a vector of zeros, in the items that failed."""
    if axes == 1:
        return X.masked_fill((info != 0)[..., None], 0)
    M, N = X.shape[-2:]
    values = 1 + torch.arange(N, device=X.device) * int(distinct)
    stand_in = constant(torch.eye(M, N, dtype=X.dtype, device=X.device) * values, len(X))
    return torch.where(
        (info != 0)[..., None, None], stand_in.view(len(X), *[1] * info.dim(), M, N), X
    )


class Failures(Decision):
    """The ``info`` of each item under a screen."""

    schema = "failures(Tensor A, Tensor? atol, Tensor? rtol, str screen, float[] options) -> Tensor"
    batch_axes = (0,)
    fake = staticmethod(lambda A, *_: new_info(A))

    @staticmethod
    def compute(
        A: Tensor, atol: Tensor | None, rtol: Tensor | None, screen: str, options: Sequence[float]
    ) -> Tensor:
        given = {"atol": atol, "rtol": rtol}
        named = {name: X[0, ..., 0, 0] for name, X in given.items() if X is not None}
        info, before, muted.on = _not_finite(A), muted.on, True
        try:
            # Each run finds the items that fail its first check.
            while True:
                try:
                    with deferring(_defers(screen, A)) as found:
                        _SCREENS[screen](
                            _replaced(A, info, screen not in _OF_IDENTITY), *options, **named
                        )
                except torch.linalg.LinAlgError as error:
                    more = getattr(error, "info", None)
                    if more is None or more.shape != info.shape or not more[info == 0].any():
                        raise
                    info |= more
                else:
                    for more in found:
                        info |= more & ~Status.UNSYMMETRIC
                    return info.contiguous()
        finally:
            muted.on = before


_failures = register(Failures)


def screened(
    function: Callable[..., Any],
    A: Tensor,
    screen: str | None,
    *options: float,
    B: Tensor | None = None,
    axes: int = 2,
    atol: Tensor | None = None,
    rtol: Tensor | None = None,
    tries: bool = True,
) -> tuple[Any, ...]:
    """The results of ``function(A)`` or ``function(A, B)``, and ``info``.

    A fails if it is not finite, or if the screen raises on it. B, whose items have that many axes,
    fails only if it is not finite. ``tries`` says that the function raises where the screen does.
    """
    operands = [A] if B is None else [A, B]
    is_plain = not torch.compiler.is_compiling() and A.is_cpu and private.all_plain(operands)
    if (
        is_plain
        and (tries or screen is None)
        and all(X.detach().sum().isfinite() for X in operands)
    ):
        batches = [A.shape[1:-2]] + ([] if B is None else [B.shape[1:-axes]])
        with contextlib.suppress(torch.linalg.LinAlgError):
            results = _as_tuple(function(*operands))
            batch = batches[0] if batches[0] == batches[-1] else torch.broadcast_shapes(*batches)
            return *results, A.new_zeros(batch, dtype=torch.int32)

    info = (
        _not_finite(A)
        if screen is None
        else _failures(A.detach(), atol, rtol, screen, [float(x) for x in options])
    )
    if is_plain and B is None and is_zero(info):
        return *_as_tuple(function(A)), info
    operands = [_replaced(A, info, screen not in _OF_IDENTITY)]
    if B is not None:
        operands.append(_replaced(B, own := _not_finite(B, axes), axes=axes))
        info = info | own
    if torch.compiler.is_compiling():
        results = _as_tuple(function(*operands))
    else:
        with deferring(_defers(screen, A)):
            results = _as_tuple(function(*operands))
    return *(_spoiled(X, info) for X in results), info


def _as_tuple(results: Any) -> tuple[Tensor, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)


def _spoiled(X: Tensor, info: Tensor) -> Tensor:
    if X.numel() == 0 or not (X.is_floating_point() or X.is_complex()):
        return X
    return X.masked_fill(
        (info != 0).view((*info.shape, *[1] * (X.dim() - 1 - info.dim()))), torch.nan
    )
