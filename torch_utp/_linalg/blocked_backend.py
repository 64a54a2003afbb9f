"""The topics' blocked kernels as one backend, against which the compiled ones are checked."""

from .._runtime.backends.protocol import Backend
from .eigh import blocked as _eigh
from .eigh import blocked_pullback
from .matmul import blocked as _matmul
from .qr import blocked as _qr


class _Blocked:
    matmul = staticmethod(_matmul.matmul)
    qr = staticmethod(_qr.qr)
    qr_pullback = staticmethod(_qr.qr_pullback)
    eigh = staticmethod(_eigh.eigh)
    eigh_backward = staticmethod(blocked_pullback.eigh_backward)
    resolve = staticmethod(blocked_pullback.resolve)


BLOCKED: Backend = _Blocked()
