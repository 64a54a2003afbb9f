"""The Cholesky factor, and the generalized eigenproblem that it reduces to eigh.

In dA = dL Lᴴ + L dLᴴ the matrix L⁻¹ dL is lower triangular with a real diagonal, so

    dL = L Φ(L⁻¹ dA L⁻ᴴ),

where Φ keeps the lower triangle and halves the diagonal. Coefficient d obeys the same equation at
L[0], with A[d] − L[1] L[d−1]ᴴ − ... − L[d−1] L[1]ᴴ for dA.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import _backends, _checks, _series, _ties
from .._autograd import eigh as _eigh_operators
from .._autograd.matmul import product
from .._autograd.operator import Operator, register, save
from .._backends.blocked.guards import largest, spoil
from .._eigh import Eigh
from .._shared import Decision, checked_hermitian, flat, mm, refuse, symmetric_part
from .._symmetry import fold, hermitian
from .lu import singular
from .substitution import solve_lower, solve_upper
from .support import identity_like, phases


def _phi(X: Tensor) -> Tensor:
    return 0.5 * fold(X, "L")


def _lift(S: Tensor, L: Tensor) -> None:
    inverse = torch.linalg.solve_triangular(L[0], identity_like(L[:1])[0], upper=False)
    for d in range(1, len(S)):
        F = S[d]
        for k in range(1, d // 2 + 1):
            # Φ takes the Hermitian part, in which the terms k and d − k are equal.
            F.sub_(mm(L[k], L[d - k].mH), alpha=1 if 2 * k == d else 2)
        L[d] = mm(L[0], _phi(mm(mm(inverse, F), inverse.mH)))


class Cholesky(Operator):
    schema = "cholesky(Tensor A, str function, str name) -> Tensor"

    @staticmethod
    def compute(A: Tensor, function: str, name: str) -> Tensor:
        result = A.new_empty(A.shape)
        if A.numel() == 0:
            return result
        S, L = flat(checked_hermitian(A, function, name)), flat(result)
        bad = ~largest(S, (0, 2, 3)).isfinite()
        L[0], info = torch.linalg.cholesky_ex(S[0])
        pivots, diagonal = L[0].diagonal(0, -2, -1).real.square(), S[0].diagonal(0, -2, -1).real
        message = (
            f"{name} is not positive definite to working precision at t = 0 in {{where}}. "
            "Add a multiple of the identity, or use float64 if it is only ill-conditioned."
        )
        refuse(function, ((info != 0) | singular(S[0], pivots, diagonal)) & ~bad, A, message)
        if len(A) > 1:
            _lift(S, L)
        spoil(bad, L)
        return result

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        save(ctx, output)

    @staticmethod
    def tangent(ctx: Any, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Tensor:
        (L,) = saved
        return product(L, _phi(solve_lower(L, solve_lower(L, dA).mH)))

    @staticmethod
    def pullback(ctx: Any, saved: Sequence[Tensor], L_bar: Tensor) -> Any:
        U = saved[0].mH
        Y = 0.5 * hermitian(product(U, L_bar.tril()), "L")
        return hermitian(solve_upper(U, solve_upper(U, Y).mH)), None, None


_cholesky = register(Cholesky)


def cholesky(A: Tensor, *, upper: bool = False) -> Tensor:
    """The coefficients of the lower triangular L(t) in ``A(t) = L(t) L(t)ᴴ``, or of ``L(t)ᴴ``.

    The symmetric part of A is read.

    Raises:
        torch.linalg.LinAlgError: some ``A[0]`` is not positive definite to working precision.
    """
    L = _cholesky(_checks.symmetric("cholesky", "A", A), "cholesky", "A")
    return L.mH.resolve_conj() if upper else L


class CloseTies(Decision):
    """What to add to C = L⁻¹ A L⁻ᴴ so that `eigh` finds the ties of the generalized problem.

    Rounding A and B parts those by up to cond(B) times as much as rounding C would.
    """

    schema = "close_ties(Tensor C, Tensor A, Tensor L) -> Tensor"

    @staticmethod
    def compute(C: Tensor, A: Tensor, L: Tensor) -> Tensor:
        change = C.new_zeros(C.shape)
        if C.numel() == 0:
            return change
        w, Y = (X[0] for X in _backends.eigh(C[:1], None, 0.0, False)[:2])
        X = torch.linalg.solve_triangular(L[0].mH, Y, upper=True).abs()
        sizes = ((A[0].abs() @ X) * X).sum(-2) + w.abs() * (L[0].mT.abs() @ X).square().sum(-2)
        # Sums of magnitudes, where errors of random sign would add up to less.
        rounding = torch.finfo(w.dtype).eps * sizes / (2 * C.shape[-1])
        links = _ties.ties(w, rounding, torch.zeros_like(w), len(C))
        change[0] = hermitian((Y * (_ties.equalized(w, links) - w).unsqueeze(-2)) @ Y.mH)
        return change


_close_ties = register(CloseTies)


def eigh_generalized(A: Tensor, B: Tensor, *, rtol: float | None = None) -> Eigh:
    """The coefficients of w(t) and V(t) in ``A V = B V diag(w)`` with ``Vᴴ B V = I``.

    The symmetric parts of A and B are read. Order, signs, ties and ``rtol`` are as in `eigh`.

    Raises:
        torch.linalg.LinAlgError: some ``B[0]`` is not positive definite to working precision.
    """
    function = "eigh_generalized"
    A, B = _checks.symmetric(function, "A", A), _checks.symmetric(function, "B", B)
    _checks.shaped(function, "B", B, A.shape[-2:], "like A")
    A, _ = _checks.operands(function, A=A, B=B)
    rtol = _checks.tie_tolerance(function, rtol)
    A, L = _checks.broadcast_batch(
        function, A=symmetric_part(A, function), B=_cholesky(B, function, "B")
    )
    reduced = hermitian(solve_lower(L, solve_lower(L, A).mH))
    if rtol == _ties.DEFAULT:
        reduced = reduced + _close_ties(reduced.detach(), A.detach(), L.detach())
    w, Y, _, _ = _eigh_operators.eigh(reduced, None, rtol, True)
    V = solve_upper(L.mH, Y)
    return Eigh(w, _series.multiply(V, phases(V)))
