"""The matrix functions on ordinary tensors."""

from torch import Tensor

from .._ordinary import as_series, ordinary
from . import public


@ordinary
def sqrtm(A: Tensor) -> Tensor:
    """`torch_utp.sqrtm` of ordinary matrices."""
    return public.sqrtm(as_series("sqrtm", "A", A)).squeeze(0)


@ordinary
def invsqrtm(A: Tensor) -> Tensor:
    """`torch_utp.invsqrtm` of ordinary matrices."""
    return public.invsqrtm(as_series("invsqrtm", "A", A)).squeeze(0)


@ordinary
def logm(A: Tensor) -> Tensor:
    """`torch_utp.logm` of ordinary matrices."""
    return public.logm(as_series("logm", "A", A)).squeeze(0)


@ordinary
def powm(A: Tensor, p: float) -> Tensor:
    """`torch_utp.powm` of ordinary matrices."""
    return public.powm(as_series("powm", "A", A), p).squeeze(0)


@ordinary
def expm(A: Tensor) -> Tensor:
    """`torch_utp.expm` of ordinary matrices."""
    return public.expm(as_series("expm", "A", A)).squeeze(0)


@ordinary
def spectral_projector(A: Tensor, start: int, stop: int) -> Tensor:
    """`torch_utp.spectral_projector` of ordinary matrices."""
    return public.spectral_projector(as_series("spectral_projector", "A", A), start, stop).squeeze(
        0
    )


@ordinary
def polar(A: Tensor) -> public.Polar:
    """`torch_utp.polar` of ordinary matrices."""
    U, P = public.polar(as_series("polar", "A", A))
    return public.Polar(U.squeeze(0), P.squeeze(0))
