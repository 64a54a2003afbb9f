"""Catching torch's operators in its dispatcher, just before they reach LAPACK.

There every spelling of a call looks alike, and `vmap`, autograd and compiled graphs have had their
turn. So derivatives follow torch's own formulas, and no other operator pays anything. Removing a
kernel could crash a thread that is inside it, so ours stay, and pass calls on while they are off.

Some are caught above autograd, where eager code gets our derivatives. `qr`, `cholesky` and
`matrix_exp` are caught there too, for their faster backward pass. `solve`, `det` and `slogdet` are
caught only there: below it they must return LAPACK's LU factors, which our kernels do not store.
"""

import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._runtime import torch_private as private
from ..._runtime.backends import cpu
from ..._runtime.compiling import opaque
from .stand_ins import ABOVE_AUTOGRAD, BELOW_AUTOGRAD, Declined

Kernel = Callable[..., Any]


class _Switch(threading.local):
    def __init__(self) -> None:
        self.on = False
        self.earlier: list[bool] = []


switch = _Switch()
_libraries: list[torch.library.Library] = []
_lock = threading.Lock()
_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def install() -> None:
    if _libraries or not cpu.INSTRUCTION_SETS:
        return
    with _lock:
        if _libraries:
            return
        library = torch.library.Library("aten", "IMPL")
        for name, stand_in in BELOW_AUTOGRAD.items():
            packet = getattr(torch.ops.aten, name)
            for op in (getattr(packet, overload) for overload in packet.overloads()):
                kernel = _kernel(_writing_out(op, stand_in), private.passing_on(op))
                library.impl(op, kernel, "BackendSelect", with_keyset=True)
        for name, stand_in in ABOVE_AUTOGRAD.items():
            op = getattr(torch.ops.aten, name).default
            twice = name in BELOW_AUTOGRAD
            theirs = private.autograd_kernel(op) if twice else _composite(op)
            kernel = _kernel(_if_plain(stand_in), theirs)
            library.impl(op, kernel, "AutogradCPU", with_keyset=True)
            if not twice:  # inference mode skips that key
                library.impl(op, kernel, "BackendSelect", with_keyset=True)
        _libraries.append(library)


def _kernel(ours: Kernel, theirs: Kernel) -> Kernel:
    @opaque
    def kernel(keys: Any, *args: Any, **kwargs: Any) -> Any:
        if switch.on and _are_matrices(args):
            switch.on = False  # the package calls torch.linalg too
            try:
                return ours(*args, **kwargs)
            except (Declined, torch.linalg.LinAlgError):
                pass  # torch decides what is an error, and words it
            finally:
                switch.on = True
        return theirs(keys, *args, **kwargs)

    return kernel


def _are_matrices(args: tuple[Any, ...]) -> bool:
    A = args[0]
    if not (A.dim() > 2 and A.dtype in _DTYPES):
        return False
    return all(
        X.is_cpu and X.dtype == A.dtype and X.layout == torch.strided
        for X in args
        if isinstance(X, Tensor)
    )


def _composite(op: Any) -> Kernel:
    return lambda keys, *args, **kwargs: private.run_composite(op, args, kwargs)


def _if_plain(stand_in: Kernel) -> Kernel:
    def call(*args: Any, **kwargs: Any) -> Any:
        if not private.all_plain(args):
            raise Declined
        return stand_in(*args, **kwargs)

    return call


def _writing_out(op: Any, stand_in: Kernel) -> Kernel:
    """The stand-in for one overload. Unusual tensors in ``out=`` are left to torch."""
    names = [argument.name for argument in private.schema(op).arguments if argument.is_out]

    def call(*args: Any, **kwargs: Any) -> Any:
        outs = [kwargs.pop(name) for name in names]
        # Below a TorchDispatchMode, torch ignores the lazy bits.
        with private.heeding("Conjugate"), private.heeding("Negative"):
            results = stand_in(*args, **kwargs)
            if not outs:
                return results
            pairs = list(zip(outs, results if len(outs) > 1 else [results], strict=True))
            for out, X in pairs:
                fits = out.shape == X.shape or out.numel() == 0
                if not (fits and out.dtype == X.dtype and out.is_cpu):
                    raise Declined
            for out, X in pairs:
                if out.shape != X.shape:
                    out.resize_(X.shape).as_strided_(X.shape, X.stride())
                out.copy_(X)
        return tuple(outs) if len(outs) > 1 else outs[0]

    return call
