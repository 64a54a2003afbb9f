"""The many spellings of a factorization, read as one of two: a Hermitian or a tall matrix."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import linalg
from .._engine.levels import innermost
from .._linalg.eigh.api import index_range
from .._runtime import torch_private as private
from .._series.symmetry import hermitian


class Factorization(NamedTuple):
    singular: bool  # whether its values are singular ones
    with_vectors: Callable[..., Any] | None = None  # if it returns only values


_aten = torch.ops.aten
_EIGH = torch.linalg.eigh, _aten.linalg_eigh, _aten.linalg_eigh.default, private.TRACED_EIGH
_OLD_SVD = torch.svd, Tensor.svd, _aten.svd.default
_SVD = torch.linalg.svd, _aten.linalg_svd, _aten.linalg_svd.default, *_OLD_SVD
FACTORIZATIONS: dict[Any, Factorization] = {
    **dict.fromkeys([*_EIGH, linalg.eigh, linalg.eigh_generalized], Factorization(False)),
    **dict.fromkeys([*_SVD, private.TRACED_SVD, linalg.svd], Factorization(True)),
    **{x.eigvalsh: Factorization(False, x.eigh) for x in (torch.linalg, linalg)},
    _aten.linalg_eigvalsh.default: Factorization(False, torch.linalg.eigh),
    _aten.linalg_svdvals.default: Factorization(
        True, partial(torch.linalg.svd, full_matrices=False)
    ),
    **{
        x.svdvals: Factorization(True, partial(x.svd, full_matrices=False))
        for x in (torch.linalg, linalg)
    },
}
# The forms that return a status behind the same results, each with its namesake.
LENIENT = {
    getattr(linalg, f"{name}_ex"): getattr(linalg, name)
    for name in ("eigh", "eigvalsh", "eigh_generalized", "svd", "svdvals")
}
FACTORIZATIONS.update({lenient: FACTORIZATIONS[strict] for lenient, strict in LENIENT.items()})


def operands(args: Any, kwargs: dict[str, Any]) -> list[Tensor]:
    """The matrices of a call: A, and B if there is one."""
    return [x for x in (*args, *map(kwargs.get, sorted(kwargs))) if isinstance(x, Tensor)]


class Call:
    """One call. Its vectors are [V] for a Hermitian matrix, and [U, V] for a tall one."""

    def __init__(self, func: Any, args: Any, kwargs: dict[str, Any]) -> None:
        self.func, self.args, self.kwargs = func, args, dict(kwargs)
        self.singular, self.with_vectors = FACTORIZATIONS[func]
        self.operands, self.subset = (
            operands(args, kwargs),
            self.kwargs.pop("subset_by_index", None),
        )
        rows, columns = self.operands[0].shape[-2:]
        self.wide = rows < columns
        self.adjoint = self.singular and func not in _OLD_SVD  # it returns Vh
        self.factor: Tensor | None = None  # Lᴴ, where B = L Lᴴ

    def has_vectors(self) -> bool:
        """`torch.svd` and the traced operators can be told to leave them out."""
        if self.func not in (*_OLD_SVD, private.TRACED_SVD, private.TRACED_EIGH):
            return True
        name = "compute_uv" if self.singular else "compute_v"
        return bool(self.args[2] if len(self.args) > 2 else self.kwargs.get(name, True))

    def whole(self) -> Any:
        """The result, with all values and vectors."""
        return (self.with_vectors or self.func)(*self.args, **self.kwargs)

    def matrix(self, dtype: torch.dtype) -> Tensor:
        """The matrix in autograd's graph. Nothing that the program writes later changes it."""
        A, *B = (X if X.dtype == dtype else X.to(dtype) for X in self.operands)
        if B:
            L = torch.linalg.cholesky(hermitian(B[0]))
            solve, self.factor = partial(torch.linalg.solve_triangular, L, upper=False), L.mH
            return solve(solve(hermitian(A)).mH)
        if self.func in (linalg.eigh, linalg.eigvalsh):  # torch's give both triangles a share
            uplo = self.args[1] if len(self.args) > 1 else self.kwargs.get("UPLO")
            if uplo:
                return hermitian(A, uplo.upper())
        A = A.mH if self.wide else A
        return A if innermost(A).is_leaf else A.clone()

    def vectors(self, whole: Any) -> tuple[list[Tensor], Tensor | None]:
        """Those of `matrix`, and the columns of a full SVD that belong to no value."""
        *vectors, w, last = whole
        last = last.detach()
        if not self.singular:
            L = self.factor
            return [last if L is None else L.detach() @ last], None
        vectors = [vectors[0].detach(), last.mH.resolve_conj() if self.adjoint else last]
        (U, V), K = vectors[::-1] if self.wide else vectors, w.shape[-1]
        return ([U, V], None) if U.shape[-1] == K else ([U[..., :K], V], U[..., K:])

    def result(self, kind: Any, w: Tensor, vectors: list[Tensor], rest: Tensor | None) -> Any:
        """What the call returns, given its parts and the type of `whole`."""
        first = vectors[0] if rest is None else torch.cat([vectors[0], rest], -1)
        if self.factor is not None:
            first = torch.linalg.solve_triangular(self.factor, first, upper=True)
        if self.subset is not None:
            chosen = slice(*index_range(self.func.__name__, self.subset, self.operands[0]))
            w, first = w[..., chosen], first[..., chosen]
        if self.with_vectors:
            return w
        parts = [w, first]
        if self.singular:
            U, V = (vectors[1], first) if self.wide else (first, vectors[1])
            parts = [U, w, V.mH if self.adjoint else V]
        return getattr(kind, "_make", kind)(parts)
