"""A root, fractional power or logarithm of a Hermitian series, from the decomposition on."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.asymmetry import warn_unsymmetric
from ..._runtime.backends.choice import compiled_for
from ..._runtime.codes import Kernel, Status, Use
from ..._runtime.deferral import is_deferred, put_off
from ..._runtime.dispatch import register
from ..._runtime.memory import new
from ..._runtime.operator import Context, Derivatives, Operator, save
from ..._runtime.passes import first_pass, second_pass, waiting_once
from ..._series.arithmetic import finite_items
from ..._series.symmetry import hermitian
from ..matmul.rules import product
from .deficient import full_rank
from .kernels import LARGEST_POWER
from .logarithm import log_or_power
from .multiseries import power
from .root import inverse, root, semidefinite_root
from .spectrum import DEFINITE, SEMIDEFINITE, Spectrum, spectrum

# No compiled kernel takes more columns, and beyond them the rules of the steps are faster.
_MOST_FUSED, _MOST_FUSED_ON_A_GPU = 48, 64


def fractional(A: Tensor, p: float | None, function: str, given: torch.dtype | None) -> Tensor:
    """The fractional power p, or the logarithm for None. ``given`` is as in `Spectrum`."""
    if p is not None and abs(p) >= LARGEST_POWER and not A.is_cpu:
        return _high_power(A, p, function, given)
    most = _MOST_FUSED_ON_A_GPU if A.is_cuda else _MOST_FUSED
    fuses = A.shape[-1] <= most and (p is None or abs(p) < LARGEST_POWER)
    return (_in_one_step if fuses else _in_steps)(A, p, function, given)[0]


@waiting_once
def _high_power(A: Tensor, p: float, function: str, given: torch.dtype | None) -> Tensor:
    """While no value may be read, square the highest power that the kernel takes."""
    if not is_deferred():
        return _in_steps(A, p, function, given)[0]
    squarings = math.frexp(p / LARGEST_POWER)[1]
    F = _in_one_step(A, p / 2**squarings, function, given)[0]
    F = hermitian(power(F, 2**squarings, product))
    overflows = ~finite_items(F.detach())
    put_off(overflows if (seen := private.visible(overflows)) is None else seen, Status.HARD)
    return F


def _in_steps(
    A: Tensor, p: float | None, function: str, given: torch.dtype | None
) -> tuple[Tensor, Tensor, Tensor]:
    if p is None or p < 0:
        w, V = spectrum(function, A, DEFINITE)
    else:
        w, V = spectrum(function, A, SEMIDEFINITE, given=given)
    if p not in (0.5, -0.5):
        return log_or_power(A, None, w, V, p), w, V
    if p == 0.5 and not full_rank(w):
        return semidefinite_root(A, None, w, V), w, V
    s = w.sqrt()
    S = root(A, s, V)
    return S if p == 0.5 else inverse(S, s, V), w, V


class HermitianFunction(Operator):
    """The function and the hints w and V, from one kernel."""

    schema = (
        "hermitian_function(Tensor A, float? p, str function, ScalarType? given)"
        " -> (Tensor, Tensor, Tensor)"
    )
    deferrable = True
    batch_axes = (1, 1, 1)

    @staticmethod
    def fake(A: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
        return new(A, *A.shape), *Spectrum.fake(A)

    @staticmethod
    def compute(
        A: Tensor, p: float | None, function: str, given: torch.dtype | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        if (backend := compiled_for("function", A)) is None:
            return _in_steps(A.detach(), p, function, given)
        F, w, V = results = HermitianFunction.fake(A)
        info = first_pass(backend, Kernel.FUNCTION, (A, None, w, V, F), Use.FACTORS, p or 0.0, 1)
        if info is not None:
            warn_unsymmetric(function, "A", info == Status.UNSYMMETRIC)
            second_pass(info, _in_steps, (A.detach(), p, function, given), results)
        return results

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.p = inputs[1]
        ctx.mark_non_differentiable(*output[1:])
        save(ctx, inputs[0], *output[1:])

    @staticmethod
    def tangent(ctx: Context, saved: Sequence[Tensor], dA: Tensor, *_: None) -> Derivatives:
        (A, w, V), E = saved, dA.unsqueeze(-3)
        dF = semidefinite_root(A, E, w, V) if ctx.p == 0.5 else log_or_power(A, E, w, V, ctx.p)
        return dF, None, None

    @staticmethod
    def pullback(ctx: Context, saved: Sequence[Tensor], F_bar: Tensor, *_: None) -> Derivatives:
        return *HermitianFunction.tangent(ctx, saved, F_bar), None


_in_one_step = register(HermitianFunction)
