"""One measurement: check that two contenders agree, then time them in turns."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy
import torch
from torch import Tensor

from torch_utp import eigh_ex, matmul

from . import contenders
from .cases import Case
from .timing import race

# AlgoPy's time is in proportion to the batch, so it gets only this many entries of it.
_ALGOPY_ENTRIES = 2048


def _tensors(results: Sequence[Any], like: Sequence[Tensor]) -> list[Tensor]:
    """Any contender's results as tensors with an axis of coefficients."""
    found = [X if isinstance(X, Tensor) else torch.from_numpy(numpy.array(X)) for X in results]
    return [
        X.detach().to(Y)[(None,) * (Y.dim() - X.dim())] for X, Y in zip(found, like, strict=False)
    ]


def _with_signs(case: Case, results: Sequence[Tensor], signs: Tensor) -> list[Tensor]:
    first, second, *rest = results
    if case.function == "qr":
        return [first * signs.unsqueeze(-2), second * signs.unsqueeze(-1), *rest]
    return [first, second * signs.unsqueeze(-2), *(G + G.mT for G in rest)]


def _signs(case: Case, mine: Sequence[Tensor], theirs: Sequence[Tensor]) -> Tensor:
    basis = 0 if case.function == "qr" else 1
    return (mine[basis][0] * theirs[basis][0]).sum(-2).sign()


def _difference(case: Case, mine: Sequence[Tensor], theirs: Sequence[Tensor]) -> float:
    """The relative difference that 95% of the items stay within, in their worst coefficient.

    Gaussian batches hold a few ill-conditioned items, on which no two methods agree.
    """
    signs = _signs(case, mine, theirs)
    pairs = zip(_with_signs(case, mine, signs.abs()), _with_signs(case, theirs, signs), strict=True)
    worst = 0.0
    for X, Y in pairs:
        X = X[: len(Y)]
        error = (X - Y).flatten(2).abs().amax(-1) / X.flatten(2).abs().amax(-1)
        worst = max(worst, error.nan_to_num(1e30).amax(0).quantile(0.95).item())
    return worst


def compare(case: Case, peer: str, device: str, budget: float) -> dict[str, Any]:
    A = case.input(device)
    part = A[:, : max(1, _ALGOPY_ENTRIES // case.N**2)] if peer == "AlgoPy" else A
    factors = _tensors(
        contenders.ours(case, part, None)(), [A[..., 0] if case.function == "eigh" else A, A]
    )
    theirs = contenders.PEERS[peer](case, part, None)
    expected, cotangents = factors, None
    if case.backward:
        cotangents = [torch.randn_like(X) for X in factors]
        signs = _signs(case, factors, _tensors(theirs(), factors))
        theirs = contenders.PEERS[peer](case, A, _with_signs(case, cotangents, signs))
        expected = [X.detach() for X in contenders.ours(case, A, cotangents)()]
    difference = _difference(case, expected, _tensors(theirs(), expected))
    # Two right answers differ by some multiple of what rounding the input does to one of them.
    nudged = part * (1 + torch.finfo(A.dtype).eps * torch.randn_like(part))
    moved = _tensors(contenders.ours(case, nudged, cotangents)(), expected)
    if not difference <= 1000 * _difference(case, expected, moved):
        return {"skipped": f"differs by {difference:.0e}"}
    seconds = race([contenders.ours(case, A, cotangents), theirs], budget)
    return {
        "ours": seconds[0],
        "theirs": seconds[1] * case.batch / part.shape[1],
        "difference": difference,
        "threads": torch.get_num_threads(),
    }


def compare_ties(case: Case, device: str, budget: float) -> dict[str, Any]:
    """A tied batch against a distinct one. No peer is right at ties, so A V = V diag(w) checks."""
    A, distinct = case.input(device), dataclasses.replace(case, ties=None).input(device)
    w, V, _, determined = eigh_ex(A)
    residual = (matmul(A, V) - matmul(V, torch.diag_embed(w))).abs().amax((0, 2, 3))
    difference = (residual / V.abs().amax((0, 2, 3))).max().item()
    if not (difference < 1e-10 and (determined < case.D).any(-1).all()):
        raise AssertionError(f"{case} is not all tied, or has a residual of {difference:.0e}.")
    seconds = race([contenders.ours(case, X, None) for X in (A, distinct)], budget)
    return {"ours": seconds[0], "theirs": seconds[1], "difference": difference}


def _resident(field: str) -> int:
    with open("/proc/self/status") as status:
        return next(1024 * int(line.split()[1]) for line in status if line.startswith(field))


def peak_memory(case: Case, peer: str, device: str) -> dict[str, Any]:
    """The most bytes held during one call, beyond its input and results. On the CPU, Linux only."""
    A = case.input(device)
    run = (contenders.ours if peer == "ours" else contenders.PEERS[peer])(case, A, None)
    run()
    if A.is_cuda:
        torch.cuda.reset_peak_memory_stats()
        before, results = torch.cuda.memory_allocated(), run()
        peak = torch.cuda.max_memory_allocated()
    else:
        with open("/proc/self/clear_refs", "w") as control:
            control.write("5")
        before, results = _resident("VmRSS"), run()
        peak = _resident("VmHWM")
    return {"bytes": max(0, peak - before - sum(X.nbytes for X in results)), "input": A.nbytes}
