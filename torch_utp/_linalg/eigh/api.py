"""The eigendecomposition of a symmetric or Hermitian matrix polynomial."""

from torch import Tensor

from ... import _series
from ..._runtime import checks
from ..._runtime.asymmetry import symmetric_part
from ..._runtime.codes import DEFAULT_RTOL
from ..._runtime.one_node import one_final_node
from ..._runtime.passes import waiting_once
from ..._series.symmetry import hermitian
from ...return_types import BlockEigh, Eigh, EighEx, EigvalshEx
from ..cholesky.rules import factor
from ..lu.rules import solve_lower, solve_upper
from . import block_rules, rules, ties
from .generalized import close_ties
from .signs import phases
from .subset_rules import eigh_subset


@waiting_once
def eigh_generalized(A: Tensor, B: Tensor, *, rtol: float | None = None) -> Eigh:
    """The coefficients of w(t) and V(t) in ``A V = B V diag(w)`` with ``Vᴴ B V = I``.

    The symmetric parts of A and B are read. Order, signs, ties and ``rtol`` are as in `eigh`.

    Raises:
        torch.linalg.LinAlgError: some ``B[0]`` is not positive definite to working precision.
    """
    function = "eigh_generalized"
    A, B = checks.symmetric(function, "A", A), checks.symmetric(function, "B", B)
    checks.shaped(function, "B", B, A.shape[-2:], "like A")
    A, _ = checks.operands(function, A=A, B=B)
    rtol = ties.tolerance(function, rtol)
    A, L = checks.broadcast_batch(
        function, A=symmetric_part(A, function), B=factor(B, function, "B")
    )
    reduced = hermitian(solve_lower(L, solve_lower(L, A).mH))
    if rtol == DEFAULT_RTOL:
        reduced = reduced + close_ties(reduced.detach(), A.detach(), L.detach())
    w, Y, _, _ = rules.eigh(reduced, None, rtol, True)
    V = solve_upper(L.mH, Y)
    return Eigh(w, _series.multiply(V, phases(V)))


def eigh(
    A: Tensor,
    UPLO: str | None = None,
    *,
    rtol: float | None = None,
    subset_by_index: tuple[int, int] | None = None,
) -> Eigh:
    """The Taylor coefficients of w(t) and V(t) in ``A(t) V(t) = V(t) diag(w(t))``.

    Eigenvalues ascend, and ties are ordered by their later coefficients. In each column of
    ``V[0]`` the first entry of largest magnitude is positive; that entry is real for every t.

    Args:
        A: coefficients of shape ``(D, *batch, N, N)``.
        UPLO: "L" or "U" to read only that triangle. By default the symmetric part is read.
        rtol: eigenvalues at most this far apart, relative to the largest, are tied. By default
            those are tied that only rounding errors part.
        subset_by_index: (lo, hi) for only those pairs, both ends included. Ties among the others
            then draw no warning.

    Raises:
        torch.linalg.LinAlgError: the iteration on some ``A[0]`` did not converge.
    """
    given = arguments("eigh", A, UPLO, rtol)
    if subset_by_index is not None:
        return Eigh(*eigh_subset(*given, *index_range("eigh", subset_by_index, A))[:2])
    w, V, _, _ = rules.eigh(*given, True)
    return Eigh(w, V)


@one_final_node
def eigh_ex(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> EighEx:
    """`eigh` that never raises or warns on values.

    ``info``, of shape ``batch``, is 0 where it succeeded. ``determined``, of shape ``(*batch, N)``,
    counts how many coefficients the input fixes in each eigenvector: D − s for an
    eigenvalue that stands alone from coefficient s on, and 0 for one that stays tied.
    """
    return EighEx(*rules.eigh(*arguments("eigh_ex", A, UPLO, rtol), False))


def eigvalsh(
    A: Tensor,
    UPLO: str | None = None,
    *,
    rtol: float | None = None,
    subset_by_index: tuple[int, int] | None = None,
) -> Tensor:
    """The eigenvalues of `eigh`, of shape ``(D, *batch, N)`` or those of the subset."""
    given = arguments("eigvalsh", A, UPLO, rtol)
    if subset_by_index is not None:
        return eigh_subset(*given, *index_range("eigvalsh", subset_by_index, A))[0]
    return rules.eigvalsh(*given, True)[0]


@one_final_node
def eigvalsh_ex(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> EigvalshEx:
    """The eigenvalues and the ``info`` of `eigh_ex`."""
    return EigvalshEx(*rules.eigvalsh(*arguments("eigvalsh_ex", A, UPLO, rtol), False))


def block_eigh(A: Tensor, *, level: int = 1, rtol: float | None = None) -> BlockEigh:
    """The relaxed problem: ``Qᴴ A Q = Lambda`` with the first ``level`` coefficients diagonal.

    The later coefficients of Lambda are block diagonal, with a block for each run of eigenvalues
    that agree in the first ``level`` coefficients. ``labels``, of shape ``(*batch, N)``, numbers
    the blocks from 0. Level 0 is A itself, and any level from D on is `eigh`.
    """
    A, _, rtol = arguments("block_eigh", A, None, rtol)
    level = checks.count("block_eigh", "level", level, 0)
    return BlockEigh(*block_rules.block_eigh(A, level, rtol))


def eigh_pullback(w: Tensor, V: Tensor, w_bar: Tensor | None, V_bar: Tensor | None) -> Tensor:
    """The Hermitian series ``A_bar(t)`` with ``<A_bar, dA> = <w_bar, dw> + <V_bar, dV>``.

    w and V come from `eigh`. A cotangent of None is zero. Terms between tied eigenvalues are left
    out, with a `TieWarning` unless V_bar is None and w_bar weighs them alike.
    """
    function = "eigh_pullback"
    w, V = checks.series(function, "w", w, axes=1), checks.square(function, "V", V)
    w_bar = w.new_zeros(()).expand_as(w) if w_bar is None else w_bar
    uses_vectors = V_bar is not None
    V_bar = V if V_bar is None else V_bar
    w_bar = checks.series(function, "w_bar", w_bar, axes=1)
    V_bar = checks.series(function, "V_bar", V_bar)
    checks.alike(function, V=V, V_bar=V_bar)
    checks.alike(function, w=w, w_bar=w_bar, V=V.real)
    checks.same_order(function, w=w, V=V, w_bar=w_bar, V_bar=V_bar)
    checks.shaped(function, "w", w, V.shape[-1:], "to match V")
    checks.shaped(function, "w_bar", w_bar, V.shape[-1:], "like w")
    checks.shaped(function, "V_bar", V_bar, V.shape[-2:], "like V")
    w, V, w_bar, V_bar = checks.broadcast_batch(
        function, w=w.unsqueeze(-2), V=V, w_bar=w_bar.unsqueeze(-2), V_bar=V_bar
    )
    V_bar = V_bar if uses_vectors else None
    return rules.eigh_pullback(w.squeeze(-2), V, w_bar.squeeze(-2), V_bar, DEFAULT_RTOL)


def arguments(
    function: str, A: Tensor, UPLO: str | None, rtol: float | None
) -> tuple[Tensor, str | None, float]:
    A = (checks.square if UPLO else checks.symmetric)(function, "A", A)
    if UPLO not in (None, "L", "U", "l", "u"):
        raise ValueError(
            f"{function}: unknown UPLO {UPLO!r} for A of shape {tuple(A.shape)}. Use 'L' or 'U' "
            "to read one triangle, or None for the symmetric part."
        )
    return A, UPLO and UPLO.upper(), ties.tolerance(function, rtol)


def index_range(function: str, subset: tuple[int, int], A: Tensor) -> tuple[int, int]:
    """The start and the stop of ``subset_by_index``."""
    if not isinstance(subset, tuple | list) or len(subset) != 2:
        raise TypeError(f"{function}: subset_by_index must be a pair (lo, hi), got {subset!r}.")
    lo, hi = (checks.count(function, "subset_by_index", index, 0) for index in subset)
    N = A.shape[-1]
    if not lo <= hi < N:
        raise ValueError(
            f"{function}: subset_by_index={tuple(subset)} must satisfy lo <= hi < {N}, as both "
            f"ends are included. The largest pair is ({N - 1}, {N - 1})."
        )
    return lo, hi + 1
