"""What operators need from torch.compile, beyond being one node of its graph."""

from collections.abc import Callable
from typing import Any

import torch
from torch._C._dynamo import eval_frame
from torch.autograd import forward_ad

_library = torch.library.Library("torch_utp", "FRAGMENT")


def opaque(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keep Dynamo from compiling a kernel, or what it calls, when it meets one after a graph break.

    Unlike `torch.compiler.disable`, this costs nothing per call and does not import Dynamo.
    """
    skip = eval_frame._FrameAction.SKIP
    eval_frame.set_code_exec_strategy(function.__code__, eval_frame._FrameExecStrategy(skip, skip))
    return function


@opaque
def _refuse_outer_duals() -> None:
    # A level that the graph itself opens is not recorded here.
    if forward_ad._current_level >= 0:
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
    if forward_ad._current_level >= 0:
        _refuse()
