"""The named tuples that functions return. Pickles name them here, so they stay here."""

from typing import NamedTuple

from torch import Tensor


class QR(NamedTuple):
    Q: Tensor
    R: Tensor


class QREx(NamedTuple):
    Q: Tensor
    R: Tensor
    info: Tensor


class QRPivoted(NamedTuple):
    Q: Tensor
    R: Tensor
    pivots: Tensor
    rank: Tensor


class Eigh(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


class EighEx(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor
    info: Tensor
    determined: Tensor


class EigvalshEx(NamedTuple):
    eigenvalues: Tensor
    info: Tensor


class BlockEigh(NamedTuple):
    Lambda: Tensor
    Q: Tensor
    labels: Tensor


class SVD(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor


class Polar(NamedTuple):
    U: Tensor
    P: Tensor


class Slogdet(NamedTuple):
    sign: Tensor
    logabsdet: Tensor


class Lstsq(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


class ResultEx(NamedTuple):
    result: Tensor
    info: Tensor


class CholeskyEx(NamedTuple):
    L: Tensor
    info: Tensor


class InvEx(NamedTuple):
    inverse: Tensor
    info: Tensor


class SlogdetEx(NamedTuple):
    sign: Tensor
    logabsdet: Tensor
    info: Tensor


class EighGeneralizedEx(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor
    info: Tensor


class SVDEx(NamedTuple):
    U: Tensor
    S: Tensor
    Vh: Tensor
    info: Tensor


class PolarEx(NamedTuple):
    U: Tensor
    P: Tensor
    info: Tensor


class QRPivotedEx(NamedTuple):
    Q: Tensor
    R: Tensor
    pivots: Tensor
    rank: Tensor
    info: Tensor


class LstsqEx(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor
    info: Tensor
