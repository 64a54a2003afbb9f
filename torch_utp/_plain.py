"""qr and eigh on ordinary tensors."""

from torch import Tensor

from . import _eigh, _qr
from ._ordinary import as_series, ordinary


@ordinary
def qr(A: Tensor, mode: str = "reduced", *, positive: bool = False) -> _qr.QR:
    """`torch_utp.qr` of ordinary matrices."""
    Q, R = _qr.qr(as_series("qr", "A", A), mode, positive=positive)
    return _qr.QR(Q if mode == "r" else Q.squeeze(0), R.squeeze(0))


@ordinary
def eigh(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> _eigh.Eigh:
    """`torch_utp.eigh` of ordinary matrices."""
    w, V = _eigh.eigh(as_series("eigh", "A", A), UPLO, rtol=rtol)
    return _eigh.Eigh(w.squeeze(0), V.squeeze(0))


@ordinary
def eigvalsh(A: Tensor, UPLO: str | None = None, *, rtol: float | None = None) -> Tensor:
    """`torch_utp.eigvalsh` of ordinary matrices."""
    return _eigh.eigvalsh(as_series("eigvalsh", "A", A), UPLO, rtol=rtol).squeeze(0)
