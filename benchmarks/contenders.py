"""The ways to compute the same coefficients.

Each takes a case, its input and, for a backward pass, the cotangents, and returns a call to time.
The call gives the two factors, followed by the gradient if there are cotangents.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy
import torch
from torch import Tensor

import torch_utp

from . import recurrences
from .cases import Case

Run = Callable[[], Sequence[Any]]
Cotangents = Sequence[Tensor] | None


def _in_torch(function: Callable[[Tensor], Any], A: Tensor, cotangents: Cotangents) -> Run:
    if cotangents is None:
        return functools.partial(function, A)
    A = A.detach().requires_grad_()

    def run() -> Sequence[Tensor]:
        factors = tuple(function(A))
        return *factors, *torch.autograd.grad(factors, A, cotangents)

    return run


def _in_jax(function: Callable[[Any], Any], A: Tensor, cotangents: Cotangents) -> Run:
    import jax

    jax.config.update("jax_enable_x64", True)

    def both(X: Any, *bars: Any) -> Any:
        factors, transpose = jax.vjp(lambda Y: tuple(function(Y)), X)
        return *factors, *transpose(bars)

    device = jax.devices("gpu" if A.is_cuda else "cpu")[0]
    arrays = [jax.device_put(X.cpu().numpy(), device) for X in (A, *(cotangents or ()))]
    compiled = jax.jit(function if cotangents is None else both)
    return lambda: jax.block_until_ready(compiled(*arrays))


def _nested(factor: Callable[[Any], Any], jvp: Any, xp: Any, A: Any, zero: Any) -> Any:
    """All coefficients from D − 1 nested forward derivatives in t."""

    def derivatives(order: int, t: Any) -> list[Any]:
        if order == 0:
            value = A[-1]
            for d in range(len(A) - 2, -1, -1):
                value = value * t + A[d]
            return [tuple(factor(value))]
        lower, slopes = jvp(functools.partial(derivatives, order - 1), (t,), (zero + 1,))
        return [*lower, slopes[-1]]

    found = derivatives(len(A) - 1, zero)
    return [xp.stack([X[i] / math.factorial(d) for d, X in enumerate(found)]) for i in (0, 1)]


def ours(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    if case.section == "ordinary":
        return functools.partial(getattr(torch_utp.linalg, case.function), A[0])
    return _in_torch(getattr(torch_utp, case.function), A, cotangents)


def torch_linalg(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    """Coefficient 0 alone."""
    return functools.partial(getattr(torch.linalg, case.function), A[0])


def torch_recurrences(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    return _in_torch(getattr(recurrences, case.function), A, cotangents)


def torch_nested(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    factor = getattr(torch.linalg, case.function)
    return lambda: _nested(factor, torch.func.jvp, torch, A, A.new_zeros(()))


def jax_recurrences(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    import jax.numpy
    import jax.scipy.linalg

    extra = {"solve_upper": jax.scipy.linalg.solve_triangular} if case.function == "qr" else {}
    function = functools.partial(getattr(recurrences, case.function), xp=jax.numpy, **extra)
    return _in_jax(function, A, cotangents)


def jax_nested(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    import jax.numpy

    factor = getattr(jax.numpy.linalg, case.function)

    def function(X: Any) -> Any:
        return _nested(factor, jax.jvp, jax.numpy, X, jax.numpy.zeros((), X.dtype))

    return _in_jax(function, A, cotangents)


def algopy(case: Case, A: Tensor, cotangents: Cotangents) -> Run:
    """AlgoPy's axis of directions serves as the batch. It loops over that axis in Python."""
    from algopy import UTPM

    polynomial = UTPM(numpy.array(A.cpu().numpy()))
    return lambda: [X.data for X in getattr(UTPM, case.function)(polynomial)]


PEERS = {
    "recurrences": torch_recurrences,
    "torch.linalg": torch_linalg,
    "jax recurrences": jax_recurrences,
    "nested torch jvp": torch_nested,
    "nested jax jvp": jax_nested,
    "AlgoPy": algopy,
}


def peers_for(case: Case) -> list[str]:
    if case.ties:
        return []
    if case.section == "ordinary":
        return ["torch.linalg", "jax recurrences"]
    if case.backward:
        return ["recurrences", "jax recurrences"]
    # Nested derivatives cost 2^D or more, and AlgoPy is a Python loop.
    if case.section == "headline" or (case.section == "orders" and case.D <= 4):
        return list(PEERS)
    return list(PEERS)[:3] + (["AlgoPy"] if case.section == "orders" else [])
