"""The eigendecomposition of coefficient 0, and the checks on it.

The other operators take it as a hint: it names the basis in which their equations are diagonal.
Their rules differentiate the equations and never the basis, so nothing divides by a gap.
"""

from typing import Any

import torch
from torch import Tensor

from .. import _backends
from .._autograd.operator import Operator, register
from .._backends import Status
from .._backends.blocked.guards import largest
from .._backends.choice import backend_for
from .._backends.report import report, warn, where
from .._symmetry import hermitian
from .._thresholds import ASYMMETRY, rank_rtol, tie_rtol
from .batched import Batched, flat

DEFINITE, INVERTIBLE, SEPARATED = range(3)


class Hint(Operator):
    """An operator without derivatives. Its argument must be detached."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)


def refuse(function: str, failed: Tensor, message: str) -> None:
    """Raise if the mask, of the batch's shape, marks an item."""
    if failed.any():
        text = message.format(where=where(failed))
        raise torch.linalg.LinAlgError(f"torch_utp.{function}: {text}")


def _unsymmetric(A: Tensor) -> Tensor:
    """The test of `eigh`, on every coefficient."""
    S = hermitian(A)
    return (2 * largest(A - S) > ASYMMETRY * largest(S).cummax(0).values).any(0)


def _warn_unsymmetric(function: str, marked: Tensor) -> None:
    if marked.any():
        warn(
            f"torch_utp.{function}: the input is far from symmetric in {where(marked)}, and only "
            "its symmetric part is used. If that is what you want, pass (A + A.mH) / 2."
        )


def _require_definite(function: str, w: Tensor) -> None:
    noise = rank_rtol(w.dtype, w.shape[-1]) * w[..., -1]
    failed = w[..., 0] <= noise
    if failed.any():
        refuse(
            function,
            w[..., 0] < -noise,
            "A[0] is not positive definite in {where}: it has a negative eigenvalue. Add a "
            "multiple of the identity that lifts it above zero.",
        )
        refuse(
            function,
            failed,
            "A[0] is singular to working precision in {where}, and so not positive definite. Add "
            "a multiple of the identity, or use float64 if it is only ill-conditioned.",
        )


def require_invertible(function: str, sizes: Tensor, rows: int) -> None:
    """Judge the singular values ``sizes`` of matrices with so many rows."""
    refuse(
        function,
        sizes.amin(-1) <= rank_rtol(sizes.dtype, rows) * sizes.amax(-1),
        "A[0] is singular (rank-deficient) to working precision in {where}. Regularize it, or use "
        "float64 if it is only ill-conditioned.",
    )


def _require_gap(function: str, w: Tensor, cut: int) -> None:
    if 0 < cut < w.shape[-1]:
        size = torch.maximum(-w[..., 0], w[..., -1])
        refuse(
            function,
            w[..., cut] - w[..., cut - 1] <= tie_rtol(w.dtype) * size,
            f"the range cuts through a tie in {{where}}: eigenvalues {cut - 1} and {cut} of A[0] "
            "are repeated, so the projector is not defined. Choose start and stop to take all "
            "of the tied eigenvalues, or none.",
        )


class Spectrum(Hint):
    """w and V, each with one coefficient. SEPARATED needs gaps before ``start`` and ``stop``."""

    schema = "spectrum(Tensor A, str function, int need, int start, int stop) -> (Tensor, Tensor)"
    batch_axes = (1, 1)

    @staticmethod
    def fake(A: Tensor, *_: Any) -> tuple[Tensor, Tensor]:
        shape = (1, *A.shape[1:])
        return A.new_empty(shape[:-1], dtype=A.dtype.to_real()), A.new_empty(shape)

    @staticmethod
    def compute(A: Tensor, function: str, need: int, *cuts: int) -> tuple[Tensor, Tensor]:
        w, V, info, determined = _backends.eigh_results(A[:1])
        if A.numel() == 0:
            return w, V
        A0, N = flat(A[:1], A), A.shape[-1]
        results = flat(w, A), flat(V, A), info.view(-1), determined.view(-1, N)
        backend_for("eigh", A0).eigh(A0, *results, None, 0.0, True)
        if len(A) > 1:
            _warn_unsymmetric(function, _unsymmetric(A))
        if info.any():
            report(function, info & Status.NOT_CONVERGED)
            if len(A) == 1:
                _warn_unsymmetric(function, (info & Status.UNSYMMETRIC).bool())
        if need == DEFINITE:
            _require_definite(function, w[0])
        elif need == INVERTIBLE:
            require_invertible(function, w[0].abs(), N)
        else:
            for cut in cuts:
                _require_gap(function, w[0], cut)
        return w, V


class SymmetricPart(Operator):
    """`hermitian` with the warning of `spectrum`, for functions that need no eigenvalues."""

    schema = "symmetric_part(Tensor A, str function) -> Tensor"
    fake = staticmethod(Batched.fake)

    @staticmethod
    def compute(A: Tensor, function: str) -> Tensor:
        if A.numel() > 0:
            _warn_unsymmetric(function, _unsymmetric(A))
        return hermitian(A).contiguous()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def tangent(ctx: Any, saved: Any, dA: Tensor, _: None) -> Tensor:
        return hermitian(dA)

    @staticmethod
    def pullback(ctx: Any, saved: Any, S_bar: Tensor) -> tuple[Tensor, None]:
        return hermitian(S_bar), None


_spectrum = register(Spectrum)
symmetric_part = register(SymmetricPart)


def spectrum(
    function: str, A: Tensor, need: int, start: int = 0, stop: int = 0
) -> tuple[Tensor, Tensor]:
    return _spectrum(A.detach(), function, need, start, stop)
