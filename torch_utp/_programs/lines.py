"""A function along the straight line x + t v, whose higher coefficients are known to be zero."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._engine.levels import MOST_TERMS, current
from .._engine.sharing import Sharing
from .._engine.value import from_terms, terms_of, varies
from .._linalg.polynomials import taylor
from .._runtime.torch_private import Leaf, tree_leaves, tree_map, without_torch_function
from .._series.terms import Terms
from . import tie_policy
from .foreign.entry import enter
from .transform import is_nested, push_forward, require_series


def line(x: Any, v: Any, order: int) -> Any:
    return tree_map(lambda x0, x1: taylor(*(x0, x1)[: order + 1], order=order), x, v)


def along(
    f: Callable[[Any], Any],
    x: Any,
    v: Any,
    order: int,
    witness: Tensor | None,
    rewind: Callable[[], None] | None = None,
    *,
    records: bool = False,
    collapse: bool = False,
) -> Any:
    """Coefficient `order` of `f(x + t v)`.

    With `collapse`, only the mean of coefficient 2 over the directions of `witness` is right.
    """
    leaves = tree_leaves((x, v))
    if order >= MOST_TERMS or is_nested(leaves) or any(p.layout != torch.strided for p in leaves):
        return _top(push_forward(f, (line(x, v, order),), witness, records, rewind))

    def on_line(_: Tensor) -> Any:
        level = current.level
        # torch.export cannot trace the unwrapping of a batch.
        may_share = not records and not torch.compiler.is_exporting()
        if witness is not None and may_share and is_clear_of_ties():
            level.sharing = Sharing(witness, collapse and level.count == 3)
        zeros = (None,) * level.count
        with without_torch_function():
            point = tree_map(lambda *ends: from_terms(Terms((ends + zeros)[: level.count])), x, v)
        y = enter(f, point)
        is_final = level.count == order + 1 and (level.ledger is None or level.ledger.is_clean())
        return tree_map(_top_term, y) if is_final else y

    on_line.__self__ = getattr(f, "__self__", None)  # type: ignore[attr-defined]  # for `rewinder`
    t = torch.empty(order + 1, dtype=leaves[0].dtype, device=leaves[0].device)
    return _top(push_forward(on_line, (t,), witness, records, rewind, own=True))


@dataclass
class _Top(Leaf):
    """A last term that passes `jet` as it is. A stack would spread all terms over the batch."""

    term: Tensor


def _top_term(y: Any) -> Any:
    if varies(y) and y._cell.count == current.level.count and (top := terms_of(y)[-1]) is not None:
        return _Top(top)
    return y


def _top(results: Any) -> Any:
    return tree_map(lambda Y: Y.term if type(Y) is _Top else require_series(Y)[-1], results)


def is_clear_of_ties() -> bool:
    """Whether the run ends at a tie, where each direction would have vectors of its own."""
    return tie_policy.current.policy is not None and tie_policy.current.policy.stop
