"""Operators whose rule is torch's decomposition into other operators.

Composite operators need no entry: they are taken apart as they are for autograd. The ones here
have kernels of their own. They are named one by one, because a decomposition that is right in its
values can be wrong in its derivatives, as `where(x == 0, 1, sin(x) / x)` is for sinc.
"""

from ..._runtime import torch_private as private
from ..table import each_overload

each_overload(
    """
    addcmul addcdiv lerp addmm.default addmv addr baddbmm.default nansum
    leaky_relu _prelu_kernel threshold hardsigmoid hardswish hardshrink softshrink mish glu
    mse_loss smooth_l1_loss huber_loss soft_margin_loss nll_loss_forward nll_loss2d_forward
    binary_cross_entropy_with_logits multi_margin_loss
    renorm special_entr affine_grid_generator _softmax_backward_data native_dropout_backward
    _unsafe_masked_index _unsafe_masked_index_put_accumulate
    """,
    lambda op: private.decompositions[op],
)
