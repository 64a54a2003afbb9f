"""The eigendecomposition of coefficient 0, and the checks on it.

The other operators take it as a hint: it names the basis in which their equations are diagonal.
Their rules differentiate the equations and never the basis, so nothing divides by a gap.
"""

import torch
from torch import Tensor

from ..._runtime.asymmetry import checked_hermitian, warn_unsymmetric
from ..._runtime.batches import flat
from ..._runtime.codes import DEFAULT_RTOL, Status
from ..._runtime.dispatch import register
from ..._runtime.memory import new
from ..._runtime.operator import Decision
from ..._runtime.passes import waiting_once
from ..._runtime.report import holds, refuse, report, suspects
from ..._runtime.thresholds import rank_rtol, thresholds
from ..._series.symmetry import hermitian
from ..eigh import ties
from ..eigh.kernels import decompose, eigh
from .batched import sandwich
from .deficient import most_noise, noise, require_constant_rank

DEFINITE, INVERTIBLE, SEPARATED, SEMIDEFINITE = range(4)
# A matrix is graded if its diagonal spans this ratio.
_GRADED = 2.0**-20


def _settle(
    A0: Tensor, w: Tensor, V: Tensor, given: torch.dtype, signed: bool
) -> tuple[Tensor, Tensor]:
    """The decomposition again, in double precision and with exact zeros for the noise."""
    A0 = hermitian(A0 if A0.is_mps else A0.to(torch.promote_types(A0.dtype, torch.float64)))
    if A0.dtype != V.dtype:
        w, V = (X[0] for X in eigh(A0.unsqueeze(0), None, 0.0, False)[:2])
    # LAPACK finds the small eigenvalues of a graded matrix, if its large entries come first.
    sizes, order = A0.diagonal(0, -2, -1).abs().sort(descending=True, stable=True)
    graded = sizes[:, -1] < _GRADED * sizes[:, 0]
    if graded.any():
        P = torch.eye(A0.shape[-1], dtype=A0.dtype, device=A0.device)[order[graded]]
        w[graded], vectors = torch.linalg.eigh(sandwich(P, A0[graded]))
        V[graded] = P.mT @ vectors
    w, order = w.masked_fill(noise(A0, V, w, V, given, signed), 0).sort(stable=True)
    return w, V.take_along_dim(order.unsqueeze(-2), -1)


def _require_sign(
    function: str, A: Tensor, w: Tensor, V: Tensor, need: int, given: torch.dtype
) -> None:
    """Judge the small eigenvalues, and refine them in place. w and V have one batch axis."""
    signed = need != INVERTIBLE
    low, high = (w[:, 0], w[:, -1]) if signed else w.abs().aminmax(dim=-1)
    doubtful = low <= rank_rtol(w.dtype, w.shape[-1]) * high
    if not holds(doubtful, Status.HARD):
        return
    refuse(
        function,
        low < -most_noise(given, w.shape[-1]) * high,
        A,
        "A[0] is not positive definite in {where}: it has a negative eigenvalue. Add a multiple "
        "of the identity that lifts it above zero.",
    )
    values, vectors = _settle(flat(A[:1])[0, doubtful], w[doubtful], V[doubtful], given, signed)
    w[doubtful], V[doubtful] = values.to(w.dtype), vectors.to(V.dtype)
    if need != SEMIDEFINITE:
        refuse(
            function,
            (w == 0).any(-1),
            A,
            f"A[0] is singular to working precision in {{where}}, and so not "
            f"{'positive definite' if signed else 'invertible'}. Add a multiple of the identity, "
            "or use float64 if it is only ill-conditioned.",
        )
    elif len(A) > 1:
        V = V.flip(-1).view(A[:1].shape)
        require_constant_rank(function, hermitian(A), V, w.flip(-1).view(V.shape[:-1]), V)


def _require_gap(
    function: str, A: Tensor, w: Tensor, V: Tensor, determined: Tensor, cut: int
) -> None:
    if 0 < cut < w.shape[-1]:
        tied = ties.within(w, thresholds(w.dtype).near_rtol)[..., cut - 1]
        if suspects(tied):
            links = ties.doubtful(w, ties.rounding(w, V), DEFAULT_RTOL)
            tied = (links | ties.of_counts(w, determined))[..., cut - 1]
        refuse(
            function,
            tied,
            A,
            f"the range cuts through a tie in {{where}}: eigenvalues {cut - 1} and {cut} of A[0] "
            "are repeated, so the projector is not defined. Choose start and stop to take all "
            "of the tied eigenvalues, or none.",
        )


class Spectrum(Decision):
    """w and V, each with one coefficient. SEPARATED needs gaps before ``start`` and ``stop``.

    ``given`` is the dtype that the caller's entries were rounded to, if it is not that of A.
    """

    schema = (
        "spectrum(Tensor A, str function, int need, int start, int stop, ScalarType? given=None)"
        " -> (Tensor, Tensor)"
    )
    deferrable = True
    batch_axes = (1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        shape = (1, *A.shape[1:])
        return A.new_empty(shape[:-1], dtype=A.dtype.to_real()), new(A, *shape)

    @staticmethod
    def compute(
        A: Tensor, function: str, need: int, start: int, stop: int, given: torch.dtype | None = None
    ) -> tuple[Tensor, Tensor]:
        w, V, info, determined = decompose(
            A[:1], None, DEFAULT_RTOL if need == SEPARATED else 0.0, True
        )
        if A.numel() == 0:
            return w, V
        if len(A) > 1:
            checked_hermitian(A, function, "A")
        if holds(info):
            report(function, info & Status.NOT_CONVERGED)
            if len(A) == 1:
                warn_unsymmetric(function, "A", (info & Status.UNSYMMETRIC).bool())
        if need == SEPARATED:
            for cut in (start, stop):
                _require_gap(function, A, w[0], V[0], determined, cut)
        else:
            _require_sign(function, A, flat(w, A)[0], flat(V, A)[0], need, given or w.dtype)
        return w, V


_spectrum = register(Spectrum)


@waiting_once
def spectrum(
    function: str,
    A: Tensor,
    need: int,
    start: int = 0,
    stop: int = 0,
    given: torch.dtype | None = None,
) -> tuple[Tensor, Tensor]:
    return _spectrum(A.detach(), function, need, start, stop, given)
