"""Linear algebra for many directions from one point. See `_engine/shortcuts` and `sharing.py`."""

from collections.abc import Callable
from typing import Any, cast

import torch
from torch import Tensor

from .. import linalg
from .._engine import compiled
from .._engine.levels import anywhere, current
from .._engine.sharing import Sharing
from .._engine.shortcuts.arithmetic import product_of
from .._engine.shortcuts.spellings import on_terms, pool, serve
from .._engine.table import RULES, Rule, aten
from .._engine.value import Taylor, from_terms, terms_of
from .._linalg.eigh.rules import eigh
from .._linalg.lu.api import inv, slogdet
from .._linalg.matmul.rules import product
from .._runtime import torch_private as private
from .._runtime.codes import DEFAULT_RTOL
from .._series.arithmetic import with_value
from .._series.symmetry import hermitian
from .._series.terms import Terms
from . import tie_policy
from .lines import is_clear_of_ties
from .rules.factorizations import _phases

_RESULTS: Any = torch.return_types
_REAL = torch.float32, torch.float64
_TINY = 1000  # multiplications in a product, below which torch is slow on a batch
_MANY = 2**14  # entries of a factor, which repay the call of our operator


def _times(A: Tensor, B: Tensor) -> Tensor:
    """`A @ B`, on our kernel for many tiny matrices."""
    if not (A.ndim > 1 and B.ndim > 1 and A.dtype == B.dtype and A.shape[-1] == B.shape[-2]):
        return A @ B
    if not (0 < A.shape[-2:].numel() * B.shape[-1] < _TINY and (_has_many(A) or _has_many(B))):
        return A @ B
    a, b = private.visible(A), private.visible(B)
    return A @ B if a is None or b is None or min(a.ndim, b.ndim) < 3 else _own_product(A, B)


def _has_many(X: Tensor) -> bool:
    if not (X.is_cpu and X.dtype in _REAL) or private.autocast_enabled():
        return False
    return (whole := private.visible(X)) is not None and whole.numel() >= _MANY


def _own_product(A: Tensor, B: Tensor) -> Tensor:
    if A.shape[:-2] != B.shape[:-2]:
        batch = torch.broadcast_tensors(A[..., 0, 0], B[..., 0, 0])[0].shape
        A, B = A.expand(*batch, *A.shape[-2:]), B.expand(*batch, *B.shape[-2:])
    return product(A.unsqueeze(0), B.unsqueeze(0)).squeeze(0)


on_terms("matmul.default", "matmul")(lambda a, b: product_of(_times, a, b))


def _column_sums(X: Tensor) -> Tensor:
    """torch's sum over a short axis is slow, and so is what follows in the layout it leaves."""
    if X.shape[-2:].numel() >= _TINY or not _has_many(X):
        return X.sum(-2)
    return _own_product(torch.ones(1, X.shape[-2], dtype=X.dtype, device=X.device), X).squeeze(-2)


def _can_share(A: Terms) -> bool:
    """Whether A is a short series of square matrices, with directions to share a factorization."""
    value = A.value
    if current.level.witness is None or not 2 <= len(A) <= 3 or A[1] is None:
        return False
    return value.dtype in _REAL and value.ndim > 1 and 0 < value.shape[-1] == value.shape[-2]


def _shared_inverse(A: Terms) -> Tensor | None:
    if not _can_share(A):
        return None
    try:
        return inv(A.value.unsqueeze(0)).squeeze(0)
    except torch.linalg.LinAlgError:  # the rule has the message
        return None


def _pooled(x: Tensor) -> Tensor:
    return mean(x) if (mean := pool()) else x


def _trace_of_product(A: Tensor, B: Tensor) -> Tensor:
    return (A * B.mT).sum((-2, -1))


def _slogdet(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """With M = A₀⁻¹ A₁, the logarithm has the terms tr M and tr(A₀⁻¹ A₂) − tr(M²) / 2."""
    if kwargs or (X := _shared_inverse(A := terms_of(args[0]))) is None:
        return None
    sign, value = (y.squeeze(0) for y in slogdet(A.value.unsqueeze(0)))
    A1, mean = cast("Tensor", A[1]), pool()
    if isinstance(mean, Sharing) and (found := mean.beneath(compiled.traces, [A1], [X])):
        (trace,), (squares,) = found
    else:
        trace = (M := X @ A1).diagonal(0, -2, -1).sum(-1)
        squares = _pooled(_trace_of_product(M, M)) if len(A) == 3 else trace
    terms = [value, trace]
    if len(A) == 3:
        terms.append(
            squares / -2 if A[2] is None else _trace_of_product(X, A[2]).sub(squares, alpha=0.5)
        )
    constant = Terms((sign.detach(), *[None] * (len(A) - 1)))
    return _RESULTS.linalg_slogdet((from_terms(constant), from_terms(Terms(terms))))


serve(_slogdet, "linalg_slogdet.default", "", torch.linalg.slogdet)


@on_terms("linalg_inv_ex.default", "inverse", torch.linalg.inv, only_functions=True)
def _inverse(A: Terms) -> Terms | None:
    if (X := _shared_inverse(A)) is None:
        return None
    M = X @ cast("Tensor", A[1])
    terms = [X, -(M @ X)]
    if len(A) == 3:
        curved = _pooled(M @ M)
        terms.append((curved if A[2] is None else curved - X @ A[2]) @ X)
    return Terms(terms)


def _eigh(args: tuple[Any, ...], kwargs: dict[str, Any], vectors: bool) -> list[Taylor] | None:
    """Perturbation theory in the eigenbasis of the point, whose eigenvalues are distinct."""
    options = *args[1:], *kwargs.values()
    if not (args and options in ((), ("L",), ("U",)) and kwargs.keys() <= {"UPLO"}):
        return None
    if not (is_clear_of_ties() and _can_share(A := terms_of(args[0]))):
        return None
    UPLO = options[0] if options else "L"
    ones = torch.ones(A.value.shape[-2:], dtype=A.value.dtype, device=A.value.device)
    weights = ones.tril() + ones.tril(-1) if UPLO == "L" else ones.triu() + ones.triu(1)

    def read(X: Tensor) -> Tensor:
        """Its symmetric part is the matrix, with the derivatives of `rules/triangles.py`."""
        finite = X.where(X.isfinite(), 0) if anywhere(~X.isfinite()) else X
        return with_value(finite, X.detach().where(weights > 0, 0) * weights)

    T0 = read(A.value)
    rest = [X if current.level.records else read(X) for X in A[1:] if X is not None]
    w, V, info, _ = eigh(T0.unsqueeze(0), None, DEFAULT_RTOL, False)
    if anywhere(info != 0):  # the rule has the message
        return None
    w, V = w.squeeze(0), V.squeeze(0)
    tie_policy.notice(w, None, vectors)
    if not vectors and len(A) == 2:
        return [from_terms(Terms((w, _column_sums(_times(rest[0], V) * V))))]
    if vectors:
        V = V * _phases(V, torch.linalg.eigh(A.value.detach(), UPLO).eigenvectors)
    C1, *C2 = (hermitian(_times(_times(V.mT, T), V)) for T in rest)
    diagonal = weights == 1
    gaps = (w.unsqueeze(-2) - w.unsqueeze(-1)).masked_fill(diagonal, torch.inf)
    values, turns = [w, w1 := C1.diagonal(0, -2, -1)], [X1 := C1 / gaps]
    if len(A) == 3 and not vectors:
        values.append(sum((C.diagonal(0, -2, -1) for C in C2), _pooled((C1 * X1).sum(-2))))
    elif len(A) == 3:
        K = sum(C2, _pooled(_times(C1, X1) - X1 * w1.unsqueeze(-2)))
        values.append(K.diagonal(0, -2, -1))
        turns.append(K / gaps - torch.diag_embed(_pooled((X1 * X1).sum(-2))) / 2)
    results = [values, [V, *(_times(V, X) for X in turns)]] if vectors else [values]
    return [from_terms(Terms(terms)) for terms in results]


def _eigenpairs(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    found = _eigh(args, kwargs, vectors=True)
    return found and _RESULTS.linalg_eigh(found)


def _eigenvalues(_: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    found = _eigh(args, kwargs, vectors=False)
    return found and found[0]


serve(_eigenpairs, "linalg_eigh.default", "", torch.linalg.eigh)
serve(_eigenvalues, "linalg_eigvalsh.default", "", torch.linalg.eigvalsh)


def _apart(rule: Rule) -> Callable[..., Any]:
    def run(*args: Any, **kwargs: Any) -> Any:
        with current.level.apart():
            return rule(*args, **kwargs)

    return run


# The others may meet a matrix that lacks rank. Then they need the true series of each direction.
_SMOOTH = "cholesky det eigh eigvalsh expm inv invsqrtm logm slogdet solve solve_triangular"
for _operator in (
    *(
        getattr(linalg, name)
        for name in linalg.__all__
        if name.removesuffix("_ex") not in _SMOOTH.split()
    ),
    *aten("linalg_pinv linalg_lstsq"),
):
    RULES[_operator] = _apart(RULES[_operator])
