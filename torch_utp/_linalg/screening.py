"""Marking the items on which a function fails, and running it on the others.

The results of a failed item are NaN. Its gradient is zero, and leaves that of shared parameters
finite. In general a screen finds those items first, and a harmless matrix takes their place. On a
GPU, an eager or compiled call runs once, with its failed items, and masks their gradient.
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
from .._runtime.deferral import abandon, deferring, final_if
from .._runtime.dispatch import has_tangent, register
from .._runtime.one_node import is_inside
from .._runtime.operator import Decision
from .._runtime.passes import can_defer
from .._runtime.report import catch_up, is_zero, muted
from .._runtime.twins import as_tuple
from .._series.arithmetic import constant, finite_items
from .cholesky.api import cholesky
from .functions import api as functions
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


def _not_finite(X: Tensor, axes: int = 2) -> Tensor:
    return (~finite_items(X.detach(), axes)).int() * Status.NOT_FINITE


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
    deferrable = True
    batch_axes = (0,)
    fake = staticmethod(lambda A, *_: new_info(A))

    @staticmethod
    def compute(
        A: Tensor, atol: Tensor | None, rtol: Tensor | None, screen: str, options: Sequence[float]
    ) -> Tensor:
        given = {"atol": atol, "rtol": rtol}
        named = {name: X[0, ..., 0, 0] for name, X in given.items() if X is not None}
        if not (defers := can_defer(A)):
            abandon()  # the device may have lost its kernels since the caller asked
        info, before, muted.on = _not_finite(A), muted.on, True
        try:
            # Each run finds the items that fail its first check.
            while True:
                try:
                    with final_if(defers) as notes:
                        _SCREENS[screen](
                            _replaced(A, info, screen not in _OF_IDENTITY), *options, **named
                        )
                except torch.linalg.LinAlgError as error:
                    more = getattr(error, "info", None)
                    if more is None or more.shape != info.shape or not more[info == 0].any():
                        raise
                    info |= more
                else:
                    return info.contiguous() if notes is None else notes.status(A, info)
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
    is_eager = not torch.compiler.is_compiling()
    is_compiled = not torch.compiler.is_dynamo_compiling() and is_inside()
    defers = defers and (is_eager or is_compiled) and screen is not None and can_defer(A)
    if defers and is_eager:
        catch_up()
    if screen == "svd" and not defers:
        screen = None
    batch = whole = A.shape[1:-2]
    if B is not None and (is_eager or defers) and batch != B.shape[1:-axes]:
        whole = torch.broadcast_shapes(batch, B.shape[1:-axes])
        # A shared matrix would take its right sides side by side, which are too many for a kernel.
        if defers and screen in ("inv", "triangular"):
            A, B, batch = _over(whole, A, 2), _over(whole, B, axes), whole
    operands = [A] if B is None else [A, B]
    is_plain = is_eager and private.all_plain(operands)
    with contextlib.suppress(torch.linalg.LinAlgError):
        if defers:
            # Other traces than the compiler's would lose the hooks that mask the gradient.
            has_hooks = is_plain or (is_compiled and not private.transforms_active())
            if has_hooks and batch == whole and not any(map(has_tangent, operands)):
                return _in_one_run(function, A, B, axes, screen in _OF_KERNELS)
        elif is_plain and A.is_cpu and (tries or not screen) and all(map(_sum_is_finite, operands)):
            return *as_tuple(function(*operands)), A.new_zeros(whole, dtype=torch.int32)

    with final_if(defers):
        info = (
            _not_finite(A)
            if screen is None
            else _failures(A.detach(), atol, rtol, screen, [float(x) for x in options])
        )
    if is_plain and A.is_cpu and not defers and B is None and is_zero(info):
        return *as_tuple(function(A)), info
    operands = [_replaced(A, info, screen not in _OF_IDENTITY)]
    if B is not None:
        operands.append(_replaced(B, own := _not_finite(B, axes), axes=axes))
        info = info | own
    with final_if(defers):
        results = as_tuple(function(*operands))
    return *(_filled(X, info, torch.nan) for X in results), info


def _over(batch: torch.Size, X: Tensor, axes: int) -> Tensor:
    """A new view of X with that batch shape."""
    shape = (X.shape[0], *batch, *X.shape[-axes:])
    return X[(slice(None), *[None] * (len(shape) - X.dim()))].expand(shape)


def _in_one_run(
    function: Callable[..., Any], A: Tensor, B: Tensor | None, axes: int, of_kernels: bool
) -> tuple[Any, ...]:
    """`screened` on a GPU, where A has the whole batch."""
    # Hooks on views of our own see only the gradient that passes this call.
    operands = [A.view_as(A)]
    if B is not None:
        operands.append(_over(A.shape[1:-2], B, axes))
    with deferring(True) as notes:
        results = as_tuple(function(*operands))
    if of_kernels and notes.by_kernels and notes.found:
        info = notes.status(A)
        for X in results:
            _mask_gradient(X, info, always=False)
    else:
        info = _not_finite(A) if B is None else _not_finite(A) | _not_finite(operands[1], axes)
        info = notes.status(A, info)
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


def _filled(X: Tensor, info: Tensor, value: float) -> Tensor:
    if X.numel() == 0 or not (X.is_floating_point() or X.is_complex()):
        return X
    return X.masked_fill((info != 0).view((*info.shape, *[1] * (X.dim() - 1 - info.dim()))), value)
