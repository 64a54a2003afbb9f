"""The last M − N columns of a complete Q, as a function of the first N.

They are those of the product of Householder reflectors, I − Y T Yᴴ, as in LAPACK. Where LAPACK
skips a reflector we apply one that only turns the sign of that column of Q1, so Q2 is the same.
"""

import torch
from torch import Tensor

from ... import _series
from ..._runtime.codes import Signs
from ..._series.symmetry import fold
from ..matmul.rules import product
from .reflectors import reflectors, top_inverse
from .rules import qr
from .triangular import upper_inverse


def orthonormal(Q1: Tensor) -> Tensor:
    """A caller's Q1, made exactly orthonormal: the rules of `reflectors` hold only then."""
    return qr(Q1, Signs.POSITIVE, False)[0]


def complement(Q1: Tensor) -> Tensor:
    """Q2 = E2 − Y T Y2ᴴ, where T⁻¹ has 1/τ on the diagonal and Yᴴ Y above it.

    Taking T from Y keeps Q2 orthonormal even where Y is an ill-conditioned function of Q1.
    """
    N = Q1.shape[-1]
    Y, U = reflectors(Q1)
    T_inverse = 0.5 * fold(product(Y.mH, Y), "U")
    if Q1.is_complex():
        tau = U.diagonal(0, -2, -1)
        tau = tau * tau[:1].real.detach().sign()
        twist = _series.divide(_series.constant(torch.ones_like(tau[0]), tau.shape[0]), tau).imag
        T_inverse = T_inverse + 1j * torch.diag_embed(twist)
    E2 = _series.identity(Q1, Q1.shape[-2])[..., N:]
    return E2 - product(Y, product(upper_inverse(T_inverse, 0, False), Y[..., N:, :].mH))


def complement_pullback(Q1: Tensor, Q2: Tensor, Q2_bar: Tensor) -> Tensor:
    """The cotangent of Q1.

    Eliminating Y and T gives Q2 = E2 + (E1 S − Q1) X, where (S − Q11) X = Q12 relates the top
    blocks. The derivative is a tilt that orthogonality demands, and a turn inside the complement:

        dQ2 = −Q1 dQ1ᴴ Q2 + Q2 (Bᴴ − B),    B = (Q2 + Q1 X / 2)ᴴ dQ1 X.

    This holds for Q2 times any fixed unitary matrix as well, so Q2 may be any basis.
    """
    Y, U = reflectors(orthonormal(Q1))
    X = product(upper_inverse(U, 0, False), top_inverse(Y), Q2[..., : Q1.shape[-1], :])
    turn = product(Q2_bar.mH, product(Q2, X.mH)) - product(Q2.mH, product(Q2_bar, X.mH))
    return product(Q2, turn - product(Q2_bar.mH, Q1)) + 0.5 * product(Q1, product(X, turn))
