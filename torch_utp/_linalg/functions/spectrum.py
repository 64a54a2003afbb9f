"""The eigendecomposition of coefficient 0, and the checks on it.

The other operators take it as a hint: it names the basis in which their equations are diagonal.
Their rules differentiate the equations and never the basis, so nothing divides by a gap.
"""

from torch import Tensor

from ..._runtime.asymmetry import checked_hermitian, warn_unsymmetric
from ..._runtime.codes import DEFAULT_RTOL, Status
from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._runtime.report import refuse, report
from ..._runtime.thresholds import rank_rtol, thresholds
from ..eigh import ties
from ..eigh.kernels import decompose

DEFINITE, INVERTIBLE, SEPARATED = range(3)


def _require_definite(function: str, A: Tensor, w: Tensor) -> None:
    noise = rank_rtol(w.dtype, w.shape[-1]) * w[..., -1]
    failed = w[..., 0] <= noise
    if failed.any():
        refuse(
            function,
            w[..., 0] < -noise,
            A,
            "A[0] is not positive definite in {where}: it has a negative eigenvalue. Add a "
            "multiple of the identity that lifts it above zero.",
        )
        refuse(
            function,
            failed,
            A,
            "A[0] is singular to working precision in {where}, and so not positive definite. Add "
            "a multiple of the identity, or use float64 if it is only ill-conditioned.",
        )


def require_invertible(function: str, A: Tensor, sizes: Tensor) -> None:
    """Judge the singular values ``sizes`` of a square or tall A[0]."""
    refuse(
        function,
        sizes.amin(-1) <= rank_rtol(sizes.dtype, A.shape[-2]) * sizes.amax(-1),
        A,
        "A[0] is singular (rank-deficient) to working precision in {where}. Regularize it, or use "
        "float64 if it is only ill-conditioned.",
    )


def _require_gap(function: str, A: Tensor, w: Tensor, V: Tensor, cut: int) -> None:
    if 0 < cut < w.shape[-1]:
        tied = ties.within(w, thresholds(w.dtype).near_rtol)[..., cut - 1]
        if tied.any():
            tied = ties.doubtful(w, ties.rounding(w, V), DEFAULT_RTOL)[..., cut - 1]
        refuse(
            function,
            tied,
            A,
            f"the range cuts through a tie in {{where}}: eigenvalues {cut - 1} and {cut} of A[0] "
            "are repeated, so the projector is not defined. Choose start and stop to take all "
            "of the tied eigenvalues, or none.",
        )


class Spectrum(Decision):
    """w and V, each with one coefficient. SEPARATED needs gaps before ``start`` and ``stop``."""

    schema = "spectrum(Tensor A, str function, int need, int start, int stop) -> (Tensor, Tensor)"
    batch_axes = (1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        shape = (1, *A.shape[1:])
        return A.new_empty(shape[:-1], dtype=A.dtype.to_real()), A.new_empty(shape)

    @staticmethod
    def compute(A: Tensor, function: str, need: int, *cuts: int) -> tuple[Tensor, Tensor]:
        w, V, info, _ = decompose(A[:1], None, DEFAULT_RTOL if need == SEPARATED else 0.0, True)
        if A.numel() == 0:
            return w, V
        if len(A) > 1:
            checked_hermitian(A, function, "A")
        if info.any():
            report(function, info & Status.NOT_CONVERGED)
            if len(A) == 1:
                warn_unsymmetric(function, "A", (info & Status.UNSYMMETRIC).bool())
        if need == DEFINITE:
            _require_definite(function, A, w[0])
        elif need == INVERTIBLE:
            require_invertible(function, A, w[0].abs())
        else:
            for cut in cuts:
                _require_gap(function, A, w[0], V[0], cut)
        return w, V


_spectrum = register(Spectrum)


def spectrum(
    function: str, A: Tensor, need: int, start: int = 0, stop: int = 0
) -> tuple[Tensor, Tensor]:
    return _spectrum(A.detach(), function, need, start, stop)
