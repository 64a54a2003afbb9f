"""Returning only the coefficients that a program determines.

A rule whose top coefficients are not fixed by those of its argument enters that in the `Ledger` of
its level. The program then runs again with more coefficients. Where counting cannot settle it, a
probe does: a run in which each such rule makes another of the choices that its argument allows.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._engine.levels import Ledger, anywhere
from .._engine.value import Taylor, is_inexact
from .._runtime.report import TieWarning, warn
from .._runtime.torch_private import tree_leaves

MOST_EXTRA = 8
_FEW = 4  # a greater loss in all comes from rules side by side, more likely than from a chain


def determine(run: Callable[[int, Ledger], Any], rewind: Callable[[], None]) -> Any:
    """The result of `run(extra, ledger)`, for enough extra coefficients."""

    def again(extra: int, ledger: Ledger) -> Any:
        rewind()
        return run(extra, ledger)

    extra, ledger, most = 0, Ledger(), MOST_EXTRA
    result = run(extra, ledger)
    while ledger.open or sum(ledger.losses) > extra:
        total = sum(ledger.losses)
        more = min(total if total <= _FEW else max(ledger.losses), most)
        if more <= extra:
            if _agree(result, again(extra, Ledger(probing=True))):
                break
            if extra == most:
                warn(_UNDETERMINED.format(extra), TieWarning)
                break
            more = min(2 * extra + 2, most)
        try:
            longer = Ledger()
            result, extra, ledger = again(more, longer), more, longer
        except (ValueError, torch.linalg.LinAlgError):
            # The function holds polynomials of its own, or the longer series leaves its rank.
            most = extra
    return result


_UNDETERMINED = (
    "torch_utp.jet: the result depends on the choice of vectors for tied (repeated) eigenvalues, "
    "or for tied or vanishing singular values, and {} more coefficients did not settle it. Use "
    "only isolated vectors or the whole tied subspace, as torch_utp.linalg.spectral_projector, "
    "sqrtm, logm and polar do, or take a direction that splits the tie. For the gradient of a "
    "function that is smooth as a whole, wrap it in torch_utp.tie_safe."
)


def _agree(first: Any, second: Any) -> bool:
    """Whether two results are the same but for rounding."""
    ours, theirs = tree_leaves(first), tree_leaves(second)
    return len(ours) == len(theirs) and not any(
        _differ(a, b) for a, b in zip(ours, theirs, strict=True) if isinstance(a, Tensor)
    )


def _differ(a: Tensor, b: Any) -> bool:
    if a.shape != getattr(b, "shape", None):
        return True
    if a.numel() == 0 or not is_inexact(a.dtype):
        return anywhere(a != b)
    while isinstance(a, Taylor) and isinstance(b, Taylor):  # polynomials of an enclosing jet
        a, b = a.coefficients.movedim(0, -1), b.coefficients.movedim(0, -1)
    a, b, eps = a.detach(), b.detach(), torch.finfo(a.dtype).eps
    sizes, gaps = (x.abs().nan_to_num(0, 0).reshape(len(x), -1).amax(1) for x in (a, a - b))
    allowed = eps ** (2 / 3) * sizes.cummax(0).values + 16 * eps * sizes.amax()
    return anywhere(gaps > allowed) or anywhere(a.isfinite() != b.isfinite())
