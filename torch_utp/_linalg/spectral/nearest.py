"""The nearest matrix of a given rank, and the nearest rotation.

The first is A P, for the projector P onto the leading eigenvectors of Aᴴ A. The second is a polar
factor, if the least singular value takes the sign of the determinant. So the one divides only by
gaps across the cut, and the other only by sums.
"""

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.report import holds
from ..functions.polar_factors import polar_factors
from ..functions.projector import projector
from ..matmul.rules import product
from .doubts import doubt
from .hints import extended, gram, moves, scale_of, triples

_CUT = (
    "torch_utp.low_rank: the truncation cuts through tied (repeated) singular values in {where}, "
    "so it is one of several and may have no derivative. Choose k to keep all of them or none, "
    "and no larger than the rank."
)
_AMBIGUOUS = (
    "torch_utp.nearest_rotation: several rotations are equally near in {where}, so there is no "
    "derivative. Its two least singular values vanish, or are tied (repeated) while the "
    "determinant is negative. Add a small multiple of the rotation that you prefer."
)


def truncated(A: Tensor, k: int) -> Tensor:
    """For a square or tall A, and 0 < k < N."""
    U, s, V, tied = triples(A[:1].detach(), k, False)
    A = doubt(A, tied, _CUT, False)
    D, scale, info = len(A), scale_of(s), torch.finfo(s.dtype)
    s, V, scale = s / scale, extended(V, D), scale.unsqueeze(-1)
    B, X = gram(product(moves(A), V) / scale, extended(U * s.unsqueeze(-2), D))
    # An exact tie is parted by a rounding, which keeps its derivative finite.
    kept, rest = s.square().split([k, s.shape[-1] - k], -1)
    w = torch.cat(
        [kept, rest.minimum(kept[..., -1:] * (1 - info.eps) - info.tiny / info.eps**2)], -1
    )
    eye = torch.ones_like(s, dtype=A.dtype).diag_embed()
    return product(B, projector(X, None, w, eye, 0, k), V.mH) * scale


def rotation(A: Tensor) -> Tensor:
    """For a real A, with N > 1."""
    U, s, V, tied = triples(A[:1].detach(), A.shape[-1] - 1, True)
    if (marked := private.visible(tied)) is None or holds(marked):
        A = doubt(A, tied, _AMBIGUOUS, False)
    return polar_factors(A, U, s, V)[0]
