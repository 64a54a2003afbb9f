"""The one rule for all linear operators: apply the operator to each coefficient.

An operator qualifies if it is linear in its data arguments taken together, while the others
(indices, masks, sizes) stay fixed. A constant among the data, such as a value to pad with, counts
for coefficient 0 and is zero for the rest.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.torch_private import OpOverload
from ..._series.terms import Terms
from ..levels import current
from ..table import Rule, each_overload, missing_rule, rule_for
from ..value import Taylor, from_terms, polynomials_in, terms_of, varies
from .arithmetic import with_axes

_DATA = set("self input other tensors src source value values weight real imag".split())  # noqa: SIM905

_OPERATORS = """
    squeeze unbind split split_with_sizes unsafe_split diagonal unfold
    cat stack block_diag repeat flip roll rot90 tril triu diag_embed diagonal_copy trace
    index _unsafe_index index_select gather take masked_select embedding
    where.self masked_fill.Scalar masked_scatter index_put index_add index_copy index_fill
    scatter.src scatter.value scatter_add select_scatter slice_scatter diagonal_scatter
    sum mean cumsum complex conj_physical deg2rad rad2deg
    reflection_pad1d reflection_pad2d reflection_pad3d _adaptive_avg_pool2d _adaptive_avg_pool3d
    replication_pad1d replication_pad2d replication_pad3d
    pad constant_pad_nd im2col col2im pixel_shuffle pixel_unshuffle channel_shuffle
    avg_pool2d avg_pool3d adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d
    upsample_nearest1d upsample_nearest2d upsample_nearest3d upsample_linear1d
    _upsample_nearest_exact1d _upsample_nearest_exact2d _upsample_nearest_exact3d
    upsample_bilinear2d upsample_bicubic2d upsample_trilinear3d
    _upsample_bilinear2d_aa _upsample_bicubic2d_aa max_unpool2d max_unpool3d put _unsafe_index_put
    _fft_r2c _fft_c2r _fft_c2c stft istft
"""


def _terms(data: Any, degrees: list[int]) -> Sequence[Any]:
    """What a data argument is for the coefficients of these degrees, of which the first is 0."""
    if varies(data):
        terms = terms_of(data)
        return [torch.zeros_like(terms.value) if terms[d] is None else terms[d] for d in degrees]
    if isinstance(data, (tuple, list)):
        return list(zip(*(_terms(item, degrees) for item in data), strict=True))
    if data is None:
        return [None] * len(degrees)
    zero = torch.zeros_like(data) if isinstance(data, Tensor) else type(data)(0)
    return [data] + [zero] * (len(degrees) - 1)


def _polynomial(parts: Sequence[Tensor], degrees: list[int], D: int) -> Taylor:
    terms = Terms(map(dict(zip(degrees, parts, strict=True)).get, range(D)))
    return from_terms(terms) if current.level.termwise else Taylor(terms.stacked())


def _linear(op: OpOverload) -> Rule:
    names = [argument.name for argument in private.schema(op).arguments]

    def rule(*args: Any, **kwargs: Any) -> Any:
        given = [terms_of(x) for x in polynomials_in((*args, *kwargs.values())) if varies(x)]
        D = len(given[0])
        degrees = [d for d in range(D) if any(X[d] is not None for X in given)]

        def terms(name: str, value: Any) -> Sequence[Any]:
            if name in _DATA:
                return _terms(value, degrees)
            if any(map(varies, polynomials_in([value]))):
                raise missing_rule(op, f"whose argument `{name}` varies")
            return [value] * len(degrees)

        positional = [terms(name, value) for name, value in zip(names, args, strict=False)]
        named = {name: terms(name, value) for name, value in kwargs.items()}
        results = [
            op(*(x[d] for x in positional), **{name: x[d] for name, x in named.items()})
            for d in range(len(degrees))
        ]
        if isinstance(results[0], Tensor):
            return _polynomial(results, degrees, D)
        return [_polynomial(parts, degrees, D) for parts in zip(*results, strict=True)]

    return rule


each_overload(_OPERATORS, _linear)


# The commonest views act on all coefficients at once, and copy nothing.


def _axis(dim: int, ndim: int) -> int:
    """The axis of the coefficients that is axis `dim` of a value with `ndim` axes."""
    if not -max(ndim, 1) <= dim < max(ndim, 1):
        raise IndexError(f"Dimension {dim} is out of range for a tensor of {ndim} dimensions.")
    return dim % ndim + 1 if ndim else 0


@rule_for("alias")
def _alias(x: Taylor) -> Taylor:
    return x


@rule_for("clone")
def _clone(x: Taylor, *, memory_format: torch.memory_format | None = None) -> Taylor:
    return Taylor(x.coefficients.clone())


@rule_for("view.default _unsafe_view _reshape_alias")
def _view(x: Taylor, shape: Sequence[int], strides: Sequence[int] | None = None) -> Taylor:
    X = x.coefficients
    return Taylor(X.reshape(len(X), *shape))


@rule_for("expand")
def _expand(x: Taylor, shape: Sequence[int], *, implicit: bool = False) -> Taylor:
    return Taylor(with_axes(x.coefficients, len(shape)).expand(-1, *shape))


@rule_for("select.int")
def _select(x: Taylor, dim: int, index: int) -> Taylor:
    return Taylor(x.coefficients.select(_axis(dim, x.ndim), index))


@rule_for("slice.Tensor")
def _slice(x: Taylor, dim: int = 0, *bounds: Any) -> Taylor:
    return Taylor(torch.ops.aten.slice.Tensor(x.coefficients, _axis(dim, x.ndim), *bounds))


@rule_for("unsqueeze")
def _unsqueeze(x: Taylor, dim: int) -> Taylor:
    return Taylor(x.coefficients.unsqueeze(_axis(dim, x.ndim + 1)))


@rule_for("transpose.int t")
def _transpose(x: Taylor, first: int = 0, second: int = -1) -> Taylor:
    return Taylor(x.coefficients.transpose(_axis(first, x.ndim), _axis(second, x.ndim)))


@rule_for("permute")
def _permute(x: Taylor, dims: Sequence[int]) -> Taylor:
    return Taylor(x.coefficients.permute(0, *(_axis(dim, len(dims)) for dim in dims)))


@rule_for("_conj")
def _conj(z: Taylor) -> Taylor:
    return Taylor(z.coefficients.conj().resolve_conj())


@rule_for("view_as_real")
def _view_as_real(z: Taylor) -> Taylor:
    return Taylor(torch.view_as_real(z.coefficients.resolve_conj()))


@rule_for("view_as_complex")
def _view_as_complex(x: Taylor) -> Taylor:
    return Taylor(torch.complex(*x.coefficients.unbind(-1)))


@rule_for("masked_fill.Tensor")
def _masked_fill(x: Tensor, mask: Tensor, value: Tensor) -> Tensor:
    return torch.where(mask, value.to(x.dtype), x)


@rule_for("zero")
def _zero(x: Taylor) -> Tensor:
    return torch.zeros_like(x)


@rule_for("copy fill")
def _copy(target: Taylor, source: Tensor, non_blocking: bool = False) -> Tensor:
    if not isinstance(source, Tensor):
        return torch.full_like(target, source)
    return source.to(target.device, target.dtype).expand(target.shape)
