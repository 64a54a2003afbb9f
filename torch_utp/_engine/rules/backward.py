"""The operators of torch's backward formulas, which a function runs when it takes a gradient."""

from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.torch_private import OpOverload
from ..table import Rule, count_coefficients, each_overload, rule_for
from ..value import Taylor, base_point, varies
from .constant import at_base_point

_aten = torch.ops.aten


def _linear_in_gradient(op: OpOverload) -> Rule:
    """The other arguments only give shapes, or choose between linear branches."""

    def rule(gradient: Any, *args: Any, **kwargs: Any) -> Tensor:
        if not varies(gradient):
            return at_base_point(op, gradient, *args, **kwargs)
        terms = gradient.coefficients.unbind(0)
        return Taylor(torch.stack([at_base_point(op, x, *args, **kwargs) for x in terms]))

    return rule


def _names(text: str) -> str:
    return " ".join(f"{name}_backward" for name in text.split())


each_overload(
    _names("""
    select slice diagonal unfold embedding_dense
    threshold leaky_relu hardtanh hardshrink softshrink
    avg_pool2d avg_pool3d _adaptive_avg_pool2d _adaptive_avg_pool3d
    max_pool2d_with_indices max_pool3d_with_indices adaptive_max_pool2d adaptive_max_pool3d
    reflection_pad1d reflection_pad2d reflection_pad3d
    replication_pad1d replication_pad2d replication_pad3d
    upsample_nearest1d upsample_nearest2d upsample_nearest3d
    upsample_linear1d upsample_bilinear2d upsample_bicubic2d upsample_trilinear3d
    """),
    _linear_in_gradient,
)
each_overload(
    _names("""
    tanh sigmoid softplus elu gelu silu mish glu hardswish _prelu_kernel
    mse_loss smooth_l1_loss huber_loss nll_loss nll_loss2d
    native_layer_norm native_group_norm native_batch_norm
    """)
    + " _log_softmax_backward_data",
    lambda op: private.decompositions[op],
)


@rule_for("hardsigmoid_backward")
def _hardsigmoid_backward(gradient: Tensor, x: Tensor) -> Tensor:
    """torch's operator has no derivative, and its decomposition rounds differently."""
    return gradient * at_base_point(_aten.hardsigmoid_backward, torch.ones_like(x), x.detach())


@rule_for("log_sigmoid_forward")
def _log_sigmoid_forward(x: Taylor) -> tuple[Tensor, Tensor]:
    return torch.nn.functional.logsigmoid(x), at_base_point(_aten.log_sigmoid_forward, x)[1]


@rule_for("log_sigmoid_backward")
def _log_sigmoid_backward(gradient: Tensor, x: Tensor, buffer: Tensor) -> Tensor:
    return gradient * (-x).sigmoid()


@rule_for("convolution_backward")
def _convolution_backward(gradient: Any, x: Any, weight: Any, *options: Any) -> Any:
    """Each result is linear in the gradient, and in the operand that is not its own."""
    *options, wanted = options  # type: ignore[assignment]
    D = count_coefficients(gradient, x, weight)

    def terms(value: Any) -> list[Tensor]:
        return list(value.coefficients) if varies(value) else [value]

    def result(place: int, operands: list[tuple[Tensor, Tensor]]) -> Tensor:
        mask, sums = [i == place for i in range(3)], {}  # type: ignore[var-annotated]
        for j, G in enumerate(terms(gradient)):
            for d, pair in enumerate(operands[: D - j], j):
                term = _aten.convolution_backward(G, *pair, *options, mask)[place]
                sums[d] = sums[d] + term if d in sums else term
        return Taylor(torch.stack(list(sums.values()))) if len(sums) == D else sums[0]

    x0, weight0 = base_point(x).detach(), base_point(weight).detach()
    operands = [(x0, W) for W in terms(weight)], [(X, weight0) for X in terms(x)], [(x0, weight0)]
    return tuple(result(i, operands[i]) if wanted[i] else None for i in range(3))


@rule_for("_cdist_forward _euclidean_dist")
def _cdist_forward(a: Tensor, b: Tensor, p: float = 2, mode: int | None = None) -> Tensor:
    return torch.linalg.vector_norm(a.unsqueeze(-2) - b.unsqueeze(-3), p, -1)


@rule_for("_cdist_backward")
def _cdist_backward(gradient: Tensor, a: Tensor, b: Tensor, p: float, distance: Tensor) -> Tensor:
    steps, distance = a.unsqueeze(-2) - b.unsqueeze(-3), distance.unsqueeze(-1)
    slopes = steps / torch.where(distance == 0, torch.inf, distance)
    if p == torch.inf:
        slopes = steps.sign() * (steps.abs() == distance)
    elif p != 2:
        slopes = slopes.sign() * torch.where(slopes == 0, 1, slopes).abs() ** (p - 1) * (p != 0)
    return (gradient.unsqueeze(-1) * slopes).sum(-2)


@rule_for("_weight_norm_interface")
def _weight_norm_interface(v: Tensor, g: Tensor, dim: int = 0) -> tuple[Tensor, Tensor]:
    norms = torch.norm_except_dim(v, 2, dim)
    return v * (g / norms), norms
