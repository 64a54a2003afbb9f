"""Bilinear operators: matrix products and convolutions."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ..._runtime import torch_private as private
from ..table import rule_for
from ..value import Taylor, varies
from .arithmetic import add, with_axes


def _cauchy(product: Callable[[Tensor, Tensor], Tensor], A: Tensor, B: Tensor) -> Tensor:
    """Σ_j product(A_(k−j), B_j) in D calls. `product` takes many coefficients of A at once."""
    total = product(A, B[0])
    for j in range(1, len(B)):
        total = torch.cat([total[:j], total[j:] + product(A[:-j], B[j])])
    return total


@rule_for("matmul mm bmm mv dot")
def _matmul(a: Any, b: Any) -> Tensor:
    if a.ndim == 0 or b.ndim == 0:
        raise RuntimeError("Both arguments of matmul need at least one dimension.")
    if b.ndim == 1:
        return _matmul(a, b.unsqueeze(-1)).squeeze(-1)
    if a.ndim == 1:
        return _matmul(a.unsqueeze(0), b).squeeze(-2)
    ndim = max(a.ndim, b.ndim)
    if varies(a):
        A = with_axes(a.coefficients, ndim)
        return Taylor(_cauchy(torch.matmul, A, b.coefficients) if varies(b) else A @ b)
    if a.layout != torch.strided:
        return _sparse_times(a, b)
    return Taylor(a @ with_axes(b.coefficients, ndim))


def _sparse_times(a: Tensor, b: Taylor) -> Tensor:
    B = b.coefficients
    if a.ndim != 2 or b.ndim != 2 or a.shape[1] != len(b) or not private.is_wrapped(B):
        return Taylor(torch.stack([a @ term for term in B]))
    # vmap has no rule for a sparse product, and the drivers run their directions under it.
    with nullcontext() if private.is_wrapped(a) else private.without_transforms():
        entries = a.to_sparse_coo().coalesce()  # a transform would ask CSR for its strides
        (rows, columns), values = entries.indices(), entries.values()
    terms = values.unsqueeze(-1) * B[:, columns]
    return Taylor(terms.new_zeros(len(B), len(a), B.shape[-1]).index_add(1, rows, terms))


@rule_for("addbmm")
def _addbmm(x: Tensor, a: Tensor, b: Tensor, **scales: Any) -> Tensor:
    if a.ndim != 3 or b.ndim != 3 or len(a) != len(b):
        raise RuntimeError("addbmm needs two batches of matrices, of one length.")
    return torch.addmm(x, a.transpose(0, 1).flatten(1), b.flatten(0, 1), **scales)


@rule_for("vdot")
def _vdot(a: Tensor, b: Tensor) -> Tensor:
    return _matmul(a.conj(), b)


@rule_for("linear")
def _linear(x: Any, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    if varies(x) and not varies(weight) and x.ndim > 0:
        y: Tensor = Taylor(F.linear(x.coefficients, weight))
    else:
        y = x @ weight.t()
    if bias is None:
        return y
    return add(y, bias)


@rule_for("bilinear")
def _bilinear(x: Tensor, y: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    product = torch.einsum("...i,oij,...j->...o", x, weight, y)
    return product if bias is None else product + bias


@rule_for("linalg_cross")
def _cross(a: Tensor, b: Tensor, *, dim: int = -1) -> Tensor:
    if a.shape[dim] != 3 or b.shape[dim] != 3:
        raise RuntimeError(f"cross: dimension {dim} of both inputs must have length 3.")
    return a.roll(-1, dim) * b.roll(1, dim) - a.roll(1, dim) * b.roll(-1, dim)


@rule_for("convolution")
def _convolution(x: Any, weight: Any, bias: Tensor | None, *options: Any) -> Tensor:
    def convolve(signal: Tensor, kernel: Tensor) -> Tensor:
        return torch.convolution(signal, kernel, None, *options)

    def convolve_all(X: Tensor, kernel: Tensor) -> Tensor:
        return convolve(X.flatten(0, 1), kernel).unflatten(0, X.shape[:2])

    if varies(x) and varies(weight):
        y: Tensor = Taylor(_cauchy(convolve_all, x.coefficients, weight.coefficients))
    elif varies(x):
        y = Taylor(convolve_all(x.coefficients, weight))
    elif varies(weight):
        y = Taylor(torch.stack([convolve(x, kernel) for kernel in weight.coefficients]))
    else:
        y = convolve(x, weight)
    return y if bias is None else y + bias.reshape(-1, *(1,) * (y.ndim - 2))
