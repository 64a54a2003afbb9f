"""First derivatives of A V = V L with L block diagonal, shared by eigh and block_eigh.

The equation gives dV L − A dV = dA V − V dL. A turn of V inside a block is free, and we take it to
be zero. Then dL is Vᴴ dA V inside the blocks, and dV = resolve(dA V).

A complex column is also free up to a phase, which is pinned by holding that of its leading entry.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._series.symmetry import hermitian
from ..matmul.rules import product
from .resolvent import resolve
from .signs import with_phase, without_phase

# `resolve`, given all but its right side.
Solver = Callable[[Tensor], Tensor]


def spectrum(A: Tensor, w: Tensor, V: Tensor) -> Tensor:
    """diag(w), plus the rest of Vᴴ A V: zero in value, but with a derivative inside a tie."""
    diagonal = torch.eye(w.shape[-1], dtype=torch.bool, device=w.device)
    return torch.where(diagonal, w.unsqueeze(-2).to(V.dtype), product(V.mH, A, V))


def solver(A: Tensor, L: Tensor, V: Tensor, rtol: float, diagonal: bool, check: bool) -> Solver:
    return lambda R: resolve(A, L, V, R, rtol, diagonal, check)


def tangents(V: Tensor, dA: Tensor, solve: Solver) -> tuple[Tensor, Tensor]:
    """Vᴴ dA V and dV, for a Hermitian dA."""
    R = product(dA, V)
    return product(V.mH, R), with_phase(V, solve(R))


def cotangent(V: Tensor, L_bar: Tensor, V_bar: Tensor | None, solve: Solver) -> Tensor:
    """The Hermitian cotangent of A, for an L_bar that is zero outside the blocks."""
    T = product(V, L_bar)
    R = torch.zeros_like(T) if V_bar is None else without_phase(V, V_bar)
    return hermitian(product(T + solve(R), V.mH))
