"""What a backend offers. Each topic's blocked module is one for that topic's part.

The methods take tensors with one batch axis and no empty axis, and write into the contiguous
results that they are given.
"""

from typing import Protocol

from torch import Tensor


class MatmulBackend(Protocol):
    def matmul(self, A: Tensor, B: Tensor, C: Tensor, flipped: int) -> None: ...


class QRBackend(Protocol):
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


class EighBackend(Protocol):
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


class EighPullbackBackend(Protocol):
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


class Backend(MatmulBackend, QRBackend, EighBackend, EighPullbackBackend, Protocol):
    pass
