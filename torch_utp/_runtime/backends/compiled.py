"""The backend interface on top of the compiled kernels, for any device that can launch them."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..batches import merged
from ..codes import Flipped, Kernel, Read

# The fields of csrc/binding.h.
Job = tuple[Any, ...]

_READ = {None: Read.SYMMETRIC_PART, "L": Read.LOWER, "U": Read.UPPER}

# The axes beside the batch of each kernel's inputs. A vector is real, and E is (K − 1) D.
_INPUTS = {
    Kernel.QR: "DMN",
    Kernel.QR_PULLBACK: "DMN DNN DMN DNN",
    Kernel.EIGH: "DNN",
    Kernel.EIGH_BACKWARD: "DNN DN DNN DN DNN",
    Kernel.RESOLVE: "DNN DN DNN DN DNN",
    Kernel.MATMUL: "DMN DNK",
    Kernel.CHOLESKY: "DNN",
    Kernel.CHOLESKY_PULLBACK: "DNN DNN",
    Kernel.LU: "DNN DNK",
    Kernel.DET: "DNN",
    Kernel.SVD: "DMN",
    Kernel.SVD_PULLBACK: "DMN DMN DN DNN DMN DN DNN",
    Kernel.FUNCTION: "DNN ENN 1N 1NN",
    Kernel.EXPONENTIAL: "DNN ENN",
    Kernel.POLAR: "DMN 1MN 1N 1NN",
    Kernel.POLAR_PULLBACK: "DMN DNN 1N 1NN DMN DNN",
    Kernel.PIVOTING: "DMN 11 11",
    Kernel.SCHUR: "DNN",
    Kernel.PRINCIPAL: "DNN ENN 1NN 1NN 1NN",
}
AXES = {kernel: text.split() for kernel, text in _INPUTS.items()}


def _require(kernel: int, operands: Sequence[Any], shape: torch.Size, K: int) -> None:
    """The kernels trust their arguments, so this is the last line of defence."""
    expected, M, N = AXES[kernel], shape[-2], shape[-1]
    takes_wide = kernel in (Kernel.MATMUL, Kernel.PIVOTING)
    if M != N and not takes_wide and (M < N or expected[0] == "DNN"):
        raise ValueError(f"torch_utp: this kernel cannot take matrices of shape {(M, N)}.")
    if kernel >= Kernel.SCHUR and operands[0].dtype != torch.complex128:
        raise ValueError(f"torch_utp: this kernel takes only complex128, not {operands[0].dtype}.")
    if len(expected) == 1:
        return
    like, sizes = (
        operands[0],
        {"D": shape[0], "E": (K - 1) * shape[0], "1": 1, "M": M, "N": N, "K": K},
    )
    batch, device, entries = shape[1:-2], like.device, like.dtype
    for X, axes in zip(operands[1:], expected[1:], strict=False):
        if X is None:
            continue
        if len(axes) == 3:
            wanted, dtype = (sizes[axes[0]], *batch, sizes[axes[1]], sizes[axes[2]]), entries
        else:
            wanted, dtype = (sizes[axes[0]], *batch, sizes[axes[1]]), entries.to_real()
        if X.shape != wanted or X.dtype != dtype or X.device != device:
            raise ValueError(
                f"torch_utp: expected a {dtype} tensor of shape {wanted} on {device}, got "
                f"{X.dtype} of shape {tuple(X.shape)} on {X.device}."
            )


def _with_dense_rows(X: Tensor, axes: int) -> tuple[Tensor, bool]:
    """A complex operand as the kernels can read it, and whether that is its transpose."""
    if axes == 2 and X.stride(-1) != 1 and X.shape[-1] != 1:
        if X.stride(-2) == 1 and X.shape[-2] == X.shape[-1]:
            return X.mT.resolve_neg(), True
        X = X.contiguous()
    return X.resolve_neg(), False


def _has_long_rows(operands: Sequence[Any]) -> bool:
    """Whether a launch for each row of the batch is quicker than merging its two axes by a copy."""
    first = operands[0]
    rows, length = first.shape[1:3]
    if rows == 1 or first.numel() < rows * 2**14 or first.is_complex():
        return False
    return any(X is not None and X.stride(1) != length * X.stride(2) for X in operands)


class Compiled:
    """``launch(job, X)`` runs a job on the device of the tensor X.

    A GPU has a second launch for ties, as csrc/cuda/passes.h lists them. It also has a ``final``
    twin for calls whose ``info`` no host will read, which csrc/cuda/plan.h describes.
    """

    def __init__(
        self,
        launch: Callable[[Job, Tensor], None],
        solves_ties: bool = False,
        final: "Compiled | None" = None,
    ) -> None:
        self.launch, self.solves_ties, self.final = launch, solves_ties, final

    def run(
        self,
        kernel: int,
        operands: Sequence[Tensor | None],
        info: Tensor | None = None,
        option: int = 0,
        rtol: float = 0.0,
        K: int = 0,
        flipped: Sequence[int] = (),
        determined: Tensor | None = None,
    ) -> None:
        """Run a kernel on polynomials with one batch shape, in the order of its header.

        The first is of matrices, and the results are contiguous. The kernel sees the operands at
        the places ``flipped`` with their coefficients in reverse.
        """
        first = operands[0]
        assert first is not None
        shape, dtype = first.shape, first.dtype
        outer, K = len(shape) - 2, K or shape[-1]
        _require(kernel, operands, shape, K)
        rows, steps = 1, []
        if outer == 3 and first.is_cpu and _has_long_rows(operands):
            rows, outer, shape = shape[1], 2, shape[:1] + shape[2:]
            steps = [0 if X is None else X.stride(1) * X.element_size() for X in operands]
            operands = [X if X is None else X.select(1, 0) for X in operands]
        fields: list[Any] = []
        copies, transposed, conjugated = [], 0, 0
        for place, X in enumerate(operands):
            if X is None:
                fields.append(None)
                continue
            if outer > 2:
                copies.append(X := merged(X, X.dim() - outer))
            if is_complex := dtype.is_complex and X.is_complex():
                X, turned = _with_dense_rows(X, X.dim() - min(outer, 2))
                copies.append(X)
                transposed, conjugated = (
                    transposed | turned << place,
                    conjugated | X.is_conj() << place,
                )
            address, strides = X.data_ptr(), X.stride()
            if outer == 1:
                strides = (strides[0], 0, *strides[1:])
            if len(strides) < 4:
                strides = (strides[0], strides[1], 0, strides[2] if len(strides) == 3 else 1)
            if place in flipped:
                address += (shape[0] - 1) * strides[0] * X.element_size()
                strides = (-strides[0], *strides[1:])
            if is_complex:
                strides = (2 * strides[0], 2 * strides[1], 2 * strides[2], 1)
            fields.append((address, *strides))
        is_double = dtype is torch.float64 or dtype is torch.complex128
        sizes = is_double, math.prod(shape[1:-2]), shape[0], shape[-2], shape[-1], K
        status = 0 if info is None else info.data_ptr()
        counts = 0 if determined is None else determined.data_ptr()
        options = (option, rtol, transposed, conjugated) if dtype.is_complex else (option, rtol)
        self.launch((kernel, *sizes, fields, status, counts, *options), first)
        for _ in range(1, rows):
            fields = [x and (x[0] + step, *x[1:]) for x, step in zip(fields, steps, strict=True)]
            status, counts = (
                status and status + 4 * shape[1],
                counts and counts + 4 * shape[1] * shape[-1],
            )
            self.launch((kernel, *sizes, fields, status, counts, *options), first)

    def matmul(self, A: Tensor, B: Tensor, C: Tensor, flipped: int) -> None:
        places = () if flipped == Flipped.NONE else (0 if flipped == Flipped.LEFT else 1, 2)
        self.run(Kernel.MATMUL, (A, B, C), K=C.shape[-1], flipped=places)

    def qr(self, A: Tensor, Q: Tensor, R: Tensor, info: Tensor, signs: int) -> None:
        self.run(Kernel.QR, (A, Q, R), info, signs)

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
        places = (2, 3, 4) if flipped else ()
        self.run(Kernel.QR_PULLBACK, (Q, R.mH, Q_bar, R_bar, A_bar), info, flipped=places)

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
        self.run(Kernel.EIGH, (A, w, V), info, read, rtol, determined=determined)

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
        operands = A, w, V, w_bar, V_bar, A_bar
        self.run(Kernel.EIGH_BACKWARD, operands, info, _READ[uplo], rtol, flipped=(3, 4, 5))

    def resolve(
        self, A: Tensor, w: Tensor, V: Tensor, R: Tensor, Z: Tensor, info: Tensor, rtol: float
    ) -> None:
        self.run(Kernel.RESOLVE, (A, w, V, None, R, Z), info, rtol=rtol)
