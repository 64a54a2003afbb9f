"""Counting how often a call would launch a kernel on a GPU, and wait for it."""

import ctypes
from unittest import mock

import host_runner
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_utp._runtime import torch_private
from torch_utp._runtime.backends import cpu


class Costs(TorchDispatchMode):
    """Counts the operators of torch that would launch a kernel, and those that would wait."""

    WAITING = (
        "_local_scalar_dense",
        "item",
        "nonzero",
        "equal",
        "is_nonzero",
        "_linalg_check_errors",
    )
    IDLE = ("empty", "new_empty", "empty_like", "detach", "_unsafe_view", "lift_fresh")

    def __init__(self):
        super().__init__()
        self.launches = self.waits = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        name = op.overloadpacket.__name__
        if op.namespace == "torch_utp":
            with self:
                return op.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs)
        # A mask as an index is counted on the host, and a number that is put comes from there.
        indexes = name in ("index", "index_put", "index_put_")
        masks = indexes and any(X is not None and X.dtype == torch.bool for X in args[1])
        if name in self.WAITING or masks or (indexes and name != "index" and args[2].dim() == 0):
            self.waits += 1
        elif not (op.is_view or name in self.IDLE):
            self.launches += 1
        return op(*args, **kwargs)

    def launch(self, job, request, *_):
        """Stands in for that of the module. The CPU's kernels do the work."""
        self.launches += len(host_runner.plan(job, request))
        cpu.BEST.launch(job, None)
        if job[0] == host_runner.Kernel.SVD and job[9]:
            labels = bytes((ctypes.c_int32 * job[5])(*range(job[5]))) * job[2]
            ctypes.memmove(job[9], labels, len(labels))

    def counted(self, call):
        """The result, and (launches, waits)."""
        self.launches = self.waits = 0
        # This mode must not pass for a trace.
        with mock.patch.object(torch_private, "_SPECIAL_BITS", 0), self:
            return call(), (self.launches, self.waits)

    def of(self, function, A):
        """(launches, waits) of a call, and of its backward pass."""
        results, forward = self.counted(lambda: function(A.requires_grad_()))
        results = [results] if isinstance(results, torch.Tensor) else results
        results = [X for X in results if X.requires_grad]
        bars = [torch.ones_like(X) for X in results]
        (gradient,), backward = self.counted(lambda: torch.autograd.grad(results, A, bars))
        assert forward[0] > 0 and gradient.isfinite().all()
        return forward, backward


def with_right_side(**options):
    return lambda f, A: f(A, A.detach()[..., :2], **options)


ARGUMENTS = {
    "solve": with_right_side(),
    "solve_triangular": with_right_side(upper=True),
    "lstsq": with_right_side(),
    "eigh_generalized": lambda f, A: f(A.detach().flip(-1, -2), A),
    "null_space": lambda f, A: f(A[..., :2, :]),
    "powm": lambda f, A: f(A, 0.3),
    "spectral_projector": lambda f, A: f(A, 0, 1),
}


def called(function, A):
    """A function of the package, with what else it needs."""
    return ARGUMENTS.get(function.__name__.removesuffix("_ex"), lambda f, A: f(A))(function, A)


def definite(dtype):
    X = torch.randn(2, 2, 3, 3, dtype=dtype) / 8
    X[0] += torch.arange(1, 4).diag() / 2
    return X + X.mH
