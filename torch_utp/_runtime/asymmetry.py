"""Reading a matrix as symmetric, and warning if it is not."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._series.extremes import largest
from .._series.symmetry import hermitian
from .deferral import is_final
from .dispatch import register
from .operator import Context, Operator
from .report import warn, warns, where
from .thresholds import thresholds


def symmetrize(A: Tensor, S: Tensor, scratch: Tensor, uplo: str | None) -> tuple[Tensor, Tensor]:
    """Fill S with `hermitian` of A. ``scratch`` is like one coefficient.

    Returns the largest entry of each coefficient of S, and the finite items in which some
    |A − Aᴴ| that was read is too large for rounding to explain.
    """
    sizes, skew = A.real.new_empty(A.shape[:-2]), A.real.new_zeros(A.shape[:-2])
    # One coefficient at a time, the passes find it in the cache.
    for d, (given, symmetric) in enumerate(zip(A, S, strict=True)):
        if uplo is None:
            torch.add(torch.mul(given, 0.5, out=scratch), scratch.mH, out=symmetric)
            # A real skew-symmetric matrix has its largest magnitude with either sign.
            rest = torch.sub(given, symmetric, out=scratch)
            skew[d] = (rest.abs() if rest.is_complex() else rest).amax((-2, -1))
        else:
            symmetric.copy_(hermitian(given, uplo))
        sizes[d] = largest(symmetric)
    so_far = sizes.cummax(0).values
    unsymmetric = (2 * skew > thresholds(A.dtype).asymmetry * so_far).any(0)
    return sizes, unsymmetric & so_far[-1].isfinite()


def warn_unsymmetric(function: str, name: str, marked: Tensor) -> None:
    if warns(marked):
        has_option = function in ("sqrtm", "invsqrtm", "logm", "powm")
        general = " For the function of a general matrix, pass hermitian=False." * has_option
        warn(
            f"torch_utp.{function}: {name} is far from symmetric in {where(marked)}, for its "
            "precision, and only its symmetric part is used. Fill both triangles, or pass "
            f"({name} + {name}.mH) / 2.{general}"
        )


def checked_hermitian(A: Tensor, function: str, name: str) -> Tensor:
    """The Hermitian part of A, after the symmetry test of `eigh` on every coefficient."""
    if is_final():
        return hermitian(A).contiguous()  # for nobody would read the verdict
    S = A.new_empty(A.shape)
    if A.numel() > 0:
        warn_unsymmetric(function, name, symmetrize(A, S, torch.empty_like(S[0]), None)[1])
    return S


class SymmetricPart(Operator):
    """`checked_hermitian` under every transform."""

    schema = "symmetric_part(Tensor A, str function) -> Tensor"
    deferrable = True

    @staticmethod
    def compute(A: Tensor, function: str) -> Tensor:
        return checked_hermitian(A, function, "A")

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, _: None) -> Tensor:
        return hermitian(dA)

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], S_bar: Tensor) -> tuple[Tensor, None]:
        return hermitian(S_bar), None


symmetric_part = register(SymmetricPart)
