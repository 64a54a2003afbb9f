"""Linear algebra for many directions from one point. See `_engine/shortcuts` and `sharing.py`."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from .. import linalg
from .._engine.levels import current
from .._engine.shortcuts.spellings import on_terms, pool, serve
from .._engine.table import RULES, Rule, aten
from .._engine.value import from_terms, terms_of
from .._linalg.lu.api import inv
from .._series.terms import Terms
from . import rules  # noqa: F401  (a shortcut stands for the rule that is there before it)


def _shared_inverse(A: Terms) -> Tensor | None:
    """The inverse at the point, if there are directions to share it, and it exists."""
    value = A.value
    if current.level.witness is None or not 2 <= len(A) <= 3 or A[1] is None:
        return None
    if value.dtype not in (torch.float32, torch.float64) or value.ndim < 2:
        return None
    if value.shape[-1] != value.shape[-2] or value.numel() == 0:
        return None
    try:
        return inv(value.unsqueeze(0)).squeeze(0)
    except torch.linalg.LinAlgError:  # the rule has the message
        return None


def _pooled(x: Tensor) -> Tensor:
    return mean(x) if (mean := pool()) else x


def _trace_of_product(A: Tensor, B: Tensor) -> Tensor:
    return (A * B.mT).sum((-2, -1))


def _slogdet(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """With M = A₀⁻¹ A₁, the logarithm has the terms tr M and tr(A₀⁻¹ A₂) − tr(M²) / 2."""
    if kwargs or (X := _shared_inverse(A := terms_of(args[0]))) is None:
        return None
    sign, value = plain = torch.linalg.slogdet(A.value)
    M = X @ cast("Tensor", A[1])
    terms = [value, M.diagonal(0, -2, -1).sum(-1)]
    if len(A) == 3:
        curved = _pooled(_trace_of_product(M, M)) / -2
        terms.append(curved if A[2] is None else curved + _trace_of_product(X, A[2]))
    constant = Terms((sign.detach(), *[None] * (len(A) - 1)))
    return type(plain)((from_terms(constant), from_terms(Terms(terms))))


serve(_slogdet, "linalg_slogdet.default", "", torch.linalg.slogdet)


@on_terms("linalg_inv_ex.default", "inverse", torch.linalg.inv, only_functions=True)
def _inverse(A: Terms) -> Terms | None:
    if (X := _shared_inverse(A)) is None:
        return None
    M = X @ cast("Tensor", A[1])
    terms = [X, -(M @ X)]
    if len(A) == 3:
        curved = _pooled(M @ M)
        terms.append((curved if A[2] is None else curved - X @ A[2]) @ X)
    return Terms(terms)


def _apart(rule: Rule) -> Callable[..., Any]:
    def run(*args: Any, **kwargs: Any) -> Any:
        with current.level.apart():
            return rule(*args, **kwargs)

    return run


# The others may meet a matrix that lacks rank. Then they need the true series of each direction.
_SMOOTH = "cholesky det eigh eigvalsh expm inv invsqrtm logm slogdet solve solve_triangular"
for _operator in (
    *(getattr(linalg, name) for name in linalg.__all__ if name not in _SMOOTH.split()),
    *aten("linalg_pinv linalg_lstsq"),
):
    RULES[_operator] = _apart(RULES[_operator])
