"""What the compiled and the blocked backend both offer, so that one can check the other.

The methods take tensors with one batch axis and no empty axis, and write into the contiguous
results that they are given.
"""

from typing import Protocol

from torch import Tensor


class Backend(Protocol):
    def matmul(self, A: Tensor, B: Tensor, C: Tensor, flipped: int) -> None: ...

    def qr(self, A: Tensor, Q: Tensor, R: Tensor, info: Tensor, signs: int) -> None: ...

    def qr_pullback(
        self,
        Q: Tensor,
        R: Tensor,
        Q_bar: Tensor,
        R_bar: Tensor,
        A_bar: Tensor,
        info: Tensor,
        flipped: bool,
    ) -> None: ...

    def eigh(
        self,
        A: Tensor,
        w: Tensor,
        V: Tensor | None,
        info: Tensor,
        determined: Tensor | None,
        uplo: str | None,
        rtol: float,
        check: bool,
    ) -> None: ...

    def eigh_backward(
        self,
        A: Tensor,
        w: Tensor,
        V: Tensor,
        w_bar: Tensor,
        V_bar: Tensor | None,
        A_bar: Tensor,
        info: Tensor,
        uplo: str | None,
        rtol: float,
    ) -> None: ...

    def resolve(
        self, A: Tensor, w: Tensor, V: Tensor, R: Tensor, Z: Tensor, info: Tensor, rtol: float
    ) -> None: ...
