"""The eigendecomposition of a symmetric or Hermitian matrix polynomial."""

from torch import Tensor

from . import _checks, _ties
from ._autograd import block_eigh as _block_operators
from ._autograd import eigh as _operators
from .return_types import BlockEigh, Eigh, EighEx, EigvalshEx


def eigh(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> Eigh:
    """The Taylor coefficients of w(t) and V(t) in ``A(t) V(t) = V(t) diag(w(t))``.

    Eigenvalues ascend, and ties are ordered by their later coefficients. In each column of
    ``V[0]`` the first entry of largest magnitude is positive; that entry is real for every t.

    Args:
        A: coefficients of shape ``(D, *batch, N, N)``.
        UPLO: "L" or "U" to read only that triangle. By default the symmetric part is read.
        rtol: eigenvalues at most this far apart, relative to the largest, are tied. By default
            those are tied that only rounding errors part.

    Raises:
        torch.linalg.LinAlgError: the iteration on some ``A[0]`` did not converge.
    """
    w, V, _, _ = _operators.eigh(*_arguments("eigh", A, UPLO, rtol), True)
    return Eigh(w, V)


def eigh_ex(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> EighEx:
    """`eigh` that never raises or warns on values.

    ``info``, of shape ``batch``, is 0 where it succeeded. ``determined``, of shape ``(*batch, N)``,
    counts the leading coefficients of each eigenvector that the input fixes: D − s for an
    eigenvalue that stands alone from coefficient s on, and 0 for one that stays tied.
    """
    return EighEx(*_operators.eigh(*_arguments("eigh_ex", A, UPLO, rtol), False))


def eigvalsh(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> Tensor:
    """The eigenvalues of `eigh`, of shape ``(D, *batch, N)``."""
    return _operators.eigvalsh(*_arguments("eigvalsh", A, UPLO, rtol), True)[0]


def eigvalsh_ex(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> EigvalshEx:
    """The eigenvalues and the ``info`` of `eigh_ex`."""
    return EigvalshEx(*_operators.eigvalsh(*_arguments("eigvalsh_ex", A, UPLO, rtol), False))


def block_eigh(A: Tensor, *, level: int = 1, rtol: float | None = None) -> BlockEigh:
    """The relaxed problem: ``Qᴴ A Q = Lambda`` with the first ``level`` coefficients diagonal.

    The later coefficients of Lambda are block diagonal, with a block for each run of eigenvalues
    that agree in the first ``level`` coefficients. ``labels``, of shape ``(*batch, N)``, numbers
    the blocks from 0. Level 0 is A itself, and any level from D on is `eigh`.
    """
    A, _, rtol = _arguments("block_eigh", A, None, rtol)
    level = _checks.count("block_eigh", "level", level, 0)
    return BlockEigh(*_block_operators.block_eigh(A, level, rtol))


def eigh_pullback(w: Tensor, V: Tensor, w_bar: Tensor | None, V_bar: Tensor | None) -> Tensor:
    """The Hermitian series ``A_bar(t)`` with ``<A_bar, dA> = <w_bar, dw> + <V_bar, dV>``.

    w and V come from `eigh`. A cotangent of None is zero. Terms between tied eigenvalues are left
    out, with a `TieWarning` unless V_bar is None and w_bar weighs them alike.
    """
    function = "eigh_pullback"
    w, V = _checks.series(function, "w", w, axes=1), _checks.square(function, "V", V)
    w_bar = w.new_zeros(()).expand_as(w) if w_bar is None else w_bar
    uses_vectors = V_bar is not None
    V_bar = V if V_bar is None else V_bar
    w_bar = _checks.series(function, "w_bar", w_bar, axes=1)
    V_bar = _checks.series(function, "V_bar", V_bar)
    _checks.alike(function, V=V, V_bar=V_bar)
    _checks.alike(function, w=w, w_bar=w_bar, V=V.real)
    _checks.same_order(function, w=w, V=V, w_bar=w_bar, V_bar=V_bar)
    _checks.shaped(function, "w", w, V.shape[-1:], "to match V")
    _checks.shaped(function, "w_bar", w_bar, V.shape[-1:], "like w")
    _checks.shaped(function, "V_bar", V_bar, V.shape[-2:], "like V")
    w, V, w_bar, V_bar = _checks.broadcast_batch(
        function, w=w.unsqueeze(-2), V=V, w_bar=w_bar.unsqueeze(-2), V_bar=V_bar
    )
    V_bar = V_bar if uses_vectors else None
    return _operators.eigh_pullback(w.squeeze(-2), V, w_bar.squeeze(-2), V_bar, _ties.DEFAULT)


def _arguments(
    function: str, A: Tensor, UPLO: str | None, rtol: float | None
) -> tuple[Tensor, str | None, float]:
    A = (_checks.square if UPLO else _checks.symmetric)(function, "A", A)
    if UPLO not in (None, "L", "U", "l", "u"):
        raise ValueError(
            f"{function}: unknown UPLO {UPLO!r} for A of shape {tuple(A.shape)}. Use 'L' or 'U' "
            "to read one triangle, or None for the symmetric part."
        )
    return A, UPLO and UPLO.upper(), _checks.tie_tolerance(function, rtol)
