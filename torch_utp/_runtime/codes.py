"""Integers that mean the same in Python and in csrc/core/base/job.h.

They are plain ints, not enums, because they pass through operator schemas.
"""


class Status:
    """Bits of a matrix's ``info``. UNSYMMETRIC and TIED are only set when they will be reported.

    HARD leaves an item to a second pass.
    """

    RANK_DEFICIENT = 1
    NOT_FINITE = 2
    NOT_CONVERGED = 4
    UNSYMMETRIC = 8
    TIED = 16
    HARD = 32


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
    CHOLESKY = 6
    CHOLESKY_PULLBACK = 7
    LU = 8
    DET = 9
    SVD = 10
    SVD_PULLBACK = 11
    FUNCTION = 12
    EXPONENTIAL = 13
    POLAR = 14
    POLAR_PULLBACK = 15
    PIVOTING = 16
    SCHUR = 17
    PRINCIPAL = 18


class Read:
    """The part of its input that eigh reads."""

    SYMMETRIC_PART = 0
    CHECKED_SYMMETRIC_PART = 1
    LOWER = 2
    UPPER = 3


class Form:
    """Bits that describe the matrix of a linear system. JUDGED asks whether it is singular."""

    LOWER = 1
    UPPER = 2
    TRIANGULAR = LOWER | UPPER
    UNIT_DIAGONAL = 4
    JUDGED = 8


class Use:
    """What a decomposition is for. csrc/core/svd/forward.h describes each."""

    SERIES = 0
    FACTORS = 1
    FULL_RANK = 2
    ROTATION = 3


class Given:
    """The precision of the caller's matrices, for the kernels that work only in complex128."""

    DOUBLE = 0
    SINGLE = 1


# The value of rtol that selects the default rule.
DEFAULT_RTOL = -1.0
