"""Integers that mean the same in Python and in csrc/core/base/job.h.

They are plain ints, not enums, because they pass through operator schemas.
"""


class Status:
    """Bits of a matrix's ``info``. The last two are only set when the caller will report them."""

    RANK_DEFICIENT = 1
    NOT_FINITE = 2
    NOT_CONVERGED = 4
    UNSYMMETRIC = 8
    TIED = 16


class Signs:
    """The signs of diag(R)."""

    LAPACK = 0
    POSITIVE = 1


class Flipped:
    """The factor of a product that, like the result, holds its coefficients in reverse."""

    NONE = 0
    LEFT = 1
    RIGHT = 2


class Kernel:
    QR = 0
    QR_PULLBACK = 1
    EIGH = 2
    EIGH_BACKWARD = 3
    RESOLVE = 4
    MATMUL = 5


class Read:
    """The part of its input that eigh reads."""

    SYMMETRIC_PART = 0
    CHECKED_SYMMETRIC_PART = 1
    LOWER = 2
    UPPER = 3


# The value of rtol that selects the default rule.
DEFAULT_RTOL = -1.0
