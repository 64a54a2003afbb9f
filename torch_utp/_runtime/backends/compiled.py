"""The backend interface on top of the compiled kernels, for any device that can launch them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..codes import Flipped, Kernel, Read

# The fields of csrc/binding.h.
Job = tuple[Any, ...]
_Operand = tuple[int, ...] | None

_READ = {None: Read.SYMMETRIC_PART, "L": Read.LOWER, "U": Read.UPPER}


def _operand(X: Tensor | None, flipped: bool = False) -> _Operand:
    """An address and four strides. A vector is one row, and a flip is a negative stride."""
    if X is None:
        return None
    strides = X.stride()
    if len(strides) == 3:
        strides = (strides[0], strides[1], 0, strides[2])
    if flipped:
        last = (X.shape[0] - 1) * strides[0] * X.element_size()
        return (X.data_ptr() + last, -strides[0], *strides[1:])
    return (X.data_ptr(), *strides)


def _require(like: Tensor, *expected: tuple[Tensor | None, tuple[int, ...]]) -> None:
    """The kernels trust their arguments, so this is the last line of defence."""
    for X, shape in expected:
        if X is not None and (X.shape != shape or X.dtype != like.dtype or X.device != like.device):
            raise ValueError(
                f"torch_utp: expected a {like.dtype} tensor of shape {tuple(shape)} on "
                f"{like.device}, got {X.dtype} of shape {tuple(X.shape)} on {X.device}."
            )


class Compiled:
    """``launch(job, X)`` runs a job on the device of the tensor X."""

    def __init__(self, launch: Callable[[Job, Tensor], None]) -> None:
        self.launch = launch

    def _run(
        self,
        kernel: int,
        first: Tensor,
        operands: tuple[_Operand, ...],
        info: Tensor | None = None,
        determined: Tensor | None = None,
        option: int = 0,
        rtol: float = 0.0,
        K: int = 0,
    ) -> None:
        D, batch, M, N = first.shape
        if kernel != Kernel.MATMUL and (M < N or (kernel >= Kernel.EIGH and M > N)):
            raise ValueError(f"torch_utp: this kernel cannot take matrices of shape {(M, N)}.")
        sizes = first.dtype == torch.float64, batch, D, M, N, K or N
        status = 0 if info is None else info.data_ptr()
        counts = 0 if determined is None else determined.data_ptr()
        self.launch((kernel, *sizes, operands, status, counts, option, rtol), first)

    def matmul(self, A: Tensor, B: Tensor, C: Tensor, flipped: int) -> None:
        _require(A, (B, (*A.shape[:2], A.shape[3], C.shape[3])))
        operands = (
            _operand(A, flipped == Flipped.LEFT),
            _operand(B, flipped == Flipped.RIGHT),
            _operand(C, flipped != Flipped.NONE),
        )
        self._run(Kernel.MATMUL, A, operands, K=C.shape[3])

    def qr(self, A: Tensor, Q: Tensor, R: Tensor, info: Tensor, signs: int) -> None:
        self._run(Kernel.QR, A, (_operand(A), _operand(Q), _operand(R)), info, option=signs)

    def qr_pullback(
        self,
        Q: Tensor,
        R: Tensor,
        Q_bar: Tensor,
        R_bar: Tensor,
        A_bar: Tensor,
        info: Tensor,
        flipped: bool,
    ) -> None:
        square = (*Q.shape[:2], Q.shape[3], Q.shape[3])
        _require(Q, (R, square), (Q_bar, Q.shape), (R_bar, square))
        bars = (_operand(X, flipped) for X in (Q_bar, R_bar, A_bar))
        self._run(Kernel.QR_PULLBACK, Q, (_operand(Q), _operand(R.mT), *bars), info)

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
    ) -> None:
        read = Read.CHECKED_SYMMETRIC_PART if check and uplo is None else _READ[uplo]
        operands = _operand(A), _operand(w), _operand(V)
        self._run(Kernel.EIGH, A, operands, info, determined, read, rtol)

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
    ) -> None:
        _require(A, (w, A.shape[:3]), (V, A.shape), (w_bar, A.shape[:3]), (V_bar, A.shape))
        bars = (_operand(X, flipped=True) for X in (w_bar, V_bar, A_bar))
        operands = _operand(A), _operand(w), _operand(V), *bars
        self._run(Kernel.EIGH_BACKWARD, A, operands, info, None, _READ[uplo], rtol)

    def resolve(
        self, A: Tensor, w: Tensor, V: Tensor, R: Tensor, Z: Tensor, info: Tensor, rtol: float
    ) -> None:
        _require(A, (w, A.shape[:3]), (V, A.shape), (R, A.shape))
        operands = tuple(_operand(X) for X in (A, w, V, None, R, Z))
        self._run(Kernel.RESOLVE, A, operands, info, rtol=rtol)
