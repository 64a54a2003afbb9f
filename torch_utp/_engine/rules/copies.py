"""The `_copy` forms of views, and `as_strided`."""

from typing import Any

import torch
from torch import Tensor

from ..cells import ViewCell
from ..table import missing_rule, rule_for
from ..value import Taylor, varies

_VIEWS = """
    alias as_strided detach expand permute select slice split split_with_sizes squeeze t transpose
    unbind unfold unsqueeze view_as_complex view_as_real narrow
"""
for _view in _VIEWS.split():
    rule_for(f"{_view}_copy")(getattr(torch.ops.aten, _view))
rule_for("view_copy.default")(torch.reshape)


def _addresses(x: Any, shape: Any, strides: Any, offset: int | None) -> Tensor:
    """Where `as_strided` finds each entry. A polynomial has no memory beyond its own entries."""
    shifted = type(x._cell) is ViewCell if varies(x) else x.storage_offset() > 0
    if not x.is_contiguous() or (offset is not None and shifted):
        raise missing_rule("aten.as_strided", "of a view, or of a tensor that is not contiguous")
    return torch.arange(x.numel(), device=x.device).as_strided(shape, strides, offset)


@rule_for("as_strided")
def _as_strided(x: Taylor, shape: Any, strides: Any, offset: int | None = None) -> Tensor:
    index = _addresses(x, shape, strides, offset)
    return x.flatten().index_select(0, index.flatten()).view(shape)


@rule_for("as_strided_scatter")
def _as_strided_scatter(
    x: Tensor, source: Tensor, shape: Any, strides: Any, offset: int | None = None
) -> Tensor:
    index = _addresses(x, shape, strides, offset).flatten()
    return x.flatten().index_copy(0, index, source.flatten()).view(x.shape)
