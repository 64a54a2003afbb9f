"""What operators need from torch.compile, beyond being one node of its graph."""

from collections.abc import Callable
from typing import Any

import torch

from . import torch_private as private

_library = torch.library.Library("torch_utp", "FRAGMENT")


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep Dynamo from compiling a kernel, or what it calls, when it meets one after a graph break.

    Unlike `torch.compiler.disable`, this costs nothing per call and does not import Dynamo.
    """
    private.skip_frames(function)
    return function


@opaque
def _refuse_outer_duals() -> None:
    if private.in_dual_level():
        raise NotImplementedError(
            "torch_utp: a compiled function was called inside forward_ad.dual_level(), where "
            "torch.compile drops tangents. Compile the whole derivative instead, as in "
            "torch.compile(lambda x, v: torch.func.jvp(f, (x,), (v,))), or call f uncompiled."
        )


_library.define("refuse_outer_duals() -> ()", tags=(torch.Tag.pt2_compliant_tag,))
_library.impl("refuse_outer_duals", _refuse_outer_duals, "CompositeExplicitAutograd")
torch.library.register_fake("torch_utp::refuse_outer_duals", lambda: None, lib=_library)
_refuse = torch.fx.node.has_side_effect(torch.ops.torch_utp.refuse_outer_duals.default)


def protect_tangents() -> None:
    """Called while Dynamo traces: make the graph raise where it would drop tangents in silence."""
    if private.in_dual_level():
        _refuse()
