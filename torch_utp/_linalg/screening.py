"""Marking the items on which a function fails, and running it on the others.

The results of a failed item are NaN. Its gradient is zero, and leaves that of shared parameters
finite. In general a screen finds those items first, and a harmless matrix takes their place. An
eager call on a GPU runs once, with its failed items, and masks their gradient.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import unserializable_hook

from .._runtime import torch_private as private
from .._runtime.batches import new_info
from .._runtime.codes import Status
from .._runtime.deferral import Deferral, deferring
from .._runtime.dispatch import has_tangent, register
from .._runtime.operator import Decision
from .._runtime.passes import can_defer
from .._runtime.report import is_zero, muted
from .._series.arithmetic import constant, finite_items
from .cholesky.api import cholesky
from .functions import api as functions
from .functions.kernels import LARGEST_POWER
from .lu import api as lu
from .rank import api as rank
from .svd import rules as svd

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
    # This fails only where it is deferred.
    "svd": lambda A, rtol: svd.svd(A.mH if A.shape[-2] < A.shape[-1] else A, rtol),
}
# Where these take only final launches, those read all of the input, and NaN reaches every result.
_OF_KERNELS = ("cholesky", "inv", "triangular", "logm", "powm", "expm", "polar", "svd")
# These take I for a failed item, and the others distinct values. A power of those could overflow.
_OF_IDENTITY = ("cholesky", "powm", "expm")


def _defers(screen: str | None, options: Sequence[float], A: Tensor) -> bool:
    # No kernel takes a general matrix, or a high fractional power.
    if screen in ("logm", "powm") and not options[-1]:
        return False
    if (
        screen == "powm"
        and isinstance(p := options[0], float)
        and p % 1
        and abs(p) >= LARGEST_POWER
    ):
        return False
    return screen is not None and can_defer(A)


def _not_finite(X: Tensor, axes: int = 2) -> Tensor:
    return (~finite_items(X.detach(), axes)).int() * Status.NOT_FINITE


def _first_of(info: Tensor, later: Sequence[Tensor]) -> Tensor:
    """Each item's first status, for the others follow from it."""
    for more in later:
        info = info.where(info.bool(), more.reshape(info.shape))
    return info


def _with_noted(info: Tensor, notes: Deferral) -> Tensor:
    return _first_of(info, [more & ~Status.UNSYMMETRIC for more in notes.found])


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
        defers = _defers(screen, options, A)
        info, before, muted.on = _not_finite(A), muted.on, True
        try:
            # Each run finds the items that fail its first check.
            while True:
                try:
                    with deferring(True) if defers else contextlib.nullcontext() as notes:
                        _SCREENS[screen](
                            _replaced(A, info, screen not in _OF_IDENTITY), *options, **named
                        )
                except torch.linalg.LinAlgError as error:
                    more = getattr(error, "info", None)
                    if more is None or more.shape != info.shape or not more[info == 0].any():
                        raise
                    info |= more
                else:
                    return (info if notes is None else _with_noted(info, notes)).contiguous()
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
    defers: bool = True,
) -> tuple[Any, ...]:
    """The results of ``function(A)`` or ``function(A, B)``, and ``info``.

    A fails if it is not finite, or if the screen raises on it. B, whose items have that many axes,
    fails only if it is not finite. ``tries`` says that the function raises where the screen does,
    and ``defers`` that it can go on with failed items.
    """
    operands = [A] if B is None else [A, B]
    is_eager = not torch.compiler.is_compiling()
    is_plain = is_eager and private.all_plain(operands)
    defers = defers and is_eager and _defers(screen, options, A)
    if screen == "svd" and not defers:
        screen = None
    if is_plain:
        batch, other = A.shape[1:-2], A.shape[1:-2] if B is None else B.shape[1:-axes]
        whole = batch if batch == other else torch.broadcast_shapes(batch, other)
        with contextlib.suppress(torch.linalg.LinAlgError):
            if defers:
                if batch == whole and not any(map(has_tangent, operands)):
                    return _in_one_run(function, A, B, axes, screen in _OF_KERNELS)
            elif A.is_cpu and (tries or screen is None) and all(map(_sum_is_finite, operands)):
                return *_as_tuple(function(*operands)), A.new_zeros(whole, dtype=torch.int32)

    info = (
        _not_finite(A)
        if screen is None
        else _failures(A.detach(), atol, rtol, screen, [float(x) for x in options])
    )
    if is_plain and A.is_cpu and not defers and B is None and is_zero(info):
        return *_as_tuple(function(A)), info
    operands = [_replaced(A, info, screen not in _OF_IDENTITY)]
    if B is not None:
        operands.append(_replaced(B, own := _not_finite(B, axes), axes=axes))
        info = info | own
    with deferring(True) if defers else contextlib.nullcontext():
        results = _as_tuple(function(*operands))
    return *(_filled(X, info, torch.nan) for X in results), info


def _in_one_run(
    function: Callable[..., Any], A: Tensor, B: Tensor | None, axes: int, of_kernels: bool
) -> tuple[Any, ...]:
    """`screened` for plain tensors on a GPU, where A has the whole batch."""
    # Hooks on views of our own see only the gradient that passes this call.
    operands = [A.view_as(A)]
    if B is not None:
        shape = (len(B), *A.shape[1:-2], *B.shape[-axes:])
        operands.append(B[(slice(None), *[None] * (len(shape) - B.dim()))].expand(shape))
    with deferring(True) as notes:
        results = _as_tuple(function(*operands))
    if of_kernels and notes.by_kernels and notes.found:
        info = _first_of(notes.found[0], notes.found[1:])
        for X in results:
            _mask_gradient(X, info, always=False)
    else:
        info = _not_finite(A) if B is None else _not_finite(A) | _not_finite(operands[1], axes)
        info = _with_noted(info, notes)
        results = tuple(_filled(X, info, torch.nan) for X in results)
    for X in operands:
        _mask_gradient(X, info, always=True)
    return *results, info


def _mask_gradient(X: Tensor, info: Tensor, always: bool) -> None:
    """Zero in the failed items: always, or only where it may be differentiated in its turn."""

    def mask(G: Tensor | None) -> Tensor | None:
        return _filled(G, info, 0) if G is not None and (always or torch.is_grad_enabled()) else G

    if X.grad_fn is not None:
        X.register_hook(unserializable_hook(mask))


def _sum_is_finite(X: Tensor) -> bool:
    return bool(X.detach().sum().isfinite())


def _as_tuple(results: Any) -> tuple[Tensor, ...]:
    return (results,) if isinstance(results, Tensor) else tuple(results)


def _filled(X: Tensor, info: Tensor, value: float) -> Tensor:
    if X.numel() == 0 or not (X.is_floating_point() or X.is_complex()):
        return X
    return X.masked_fill((info != 0).view((*info.shape, *[1] * (X.dim() - 1 - info.dim()))), value)
