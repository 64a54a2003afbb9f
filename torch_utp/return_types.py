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
