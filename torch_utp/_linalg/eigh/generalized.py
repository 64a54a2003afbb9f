"""The ties of the generalized eigenproblem."""

import torch
from torch import Tensor

from ..._runtime.dispatch import register
from ..._runtime.operator import Decision
from ..._runtime.report import suspects
from ..._series.symmetry import hermitian
from . import kernels, ties


class CloseTies(Decision):
    """What to add to C = L⁻¹ A L⁻ᴴ so that `eigh` finds the ties of the generalized problem.

    Rounding A and B parts those by up to cond(B) times as much as rounding C would.
    """

    schema = "close_ties(Tensor C, Tensor A, Tensor L) -> Tensor"
    deferrable = True

    @staticmethod
    def compute(C: Tensor, A: Tensor, L: Tensor) -> Tensor:
        change = C.new_zeros(C.shape)
        if C.numel() == 0:
            return change
        w, Y = (X[0] for X in kernels.eigh(C[:1], None, 0.0, False)[:2])
        X = torch.linalg.solve_triangular(L[0].mH, Y, upper=True).abs()
        sizes = ((A[0].abs() @ X) * X).sum(-2) + w.abs() * (L[0].mT.abs() @ X).square().sum(-2)
        # Sums of magnitudes, where errors of random sign would add up to less.
        rounding = torch.finfo(w.dtype).eps * sizes / (2 * C.shape[-1])
        error = torch.zeros_like(w)
        if not suspects(w.diff(dim=-1) <= ties.noise(rounding, error)):
            return change
        links = ties.find(w, rounding, error, len(C))
        change[0] = hermitian((Y * (ties.equalized(w, links) - w).unsqueeze(-2)) @ Y.mH)
        return change


close_ties = register(CloseTies)
