"""What the operators of the matrix functions share: one batch axis, and changes of basis."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..._runtime.batches import flat
from ..._runtime.operator import Operator
from ..matmul.kernels import mm


class Batched(Operator):
    """An operator whose ``fill(*results, *args)`` sees one batch axis, and no empty matrices.

    One that has a compiled kernel overrides ``compute``, and leaves the rest to ``blocked``.
    """

    fill: ClassVar[Callable[..., None]]

    @classmethod
    def compute(cls, A: Tensor, *args: Any) -> Any:
        return cls.blocked(A, *args)

    @classmethod
    def blocked(cls, A: Tensor, *args: Any) -> Any:
        results = cls.fake(A, *args)
        if A.numel() > 0:
            given = (results,) if isinstance(results, Tensor) else results
            cls.fill(*(flat(X, A) if isinstance(X, Tensor) else X for X in (*given, A, *args)))
        return results


def sandwich(V: Tensor, X: Tensor, out: Tensor | None = None) -> Tensor:
    """V X Vᴴ."""
    return mm(mm(V, X), V.mH, out)


def doubled(X: Tensor, sign: int = 1, out: Tensor | None = None) -> Tensor:
    """Twice the Hermitian part of X, or for ``sign = -1`` twice the skew-Hermitian part."""
    return torch.add(X, X.mH, alpha=sign, out=out)


def half_over_sums(s: Tensor) -> Tensor:
    """1 / (2 (s_i + s_j))."""
    s = 2 * s
    return (s.unsqueeze(-1) + s.unsqueeze(-2)).reciprocal_()


def into_basis(V: Tensor, X: Tensor, out: Tensor | None = None) -> Tensor:
    """Vᴴ H V, for the Hermitian part H of X."""
    return doubled(sandwich(V.mH, X).mul_(0.5), out=out)


def from_basis(V: Tensor, X: Tensor, out: Tensor) -> None:
    """The Hermitian part of V X Vᴴ."""
    doubled(sandwich(V, X).mul_(0.5), out=out)


def from_diagonal(V: Tensor, values: Tensor, out: Tensor) -> None:
    """V diag(values) Vᴴ, exactly Hermitian."""
    doubled(mm(V * (0.5 * values).unsqueeze(-2), V.mH), out=out)
