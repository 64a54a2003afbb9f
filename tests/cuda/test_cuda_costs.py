"""How often each call would launch a kernel on a GPU, and wait for it, where all goes well."""

import ctypes

import host_runner
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torch_utp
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


@pytest.fixture
def costs(gpu, monkeypatch):
    """(launches, waits) of a call, and of its backward pass. The CPU's kernels do the work."""
    mode = Costs()

    def launch(job, request, *_):
        mode.launches += len(host_runner.plan(job, request))
        cpu.BEST.launch(job, None)
        if job[0] == host_runner.Kernel.SVD and job[9]:
            labels = bytes((ctypes.c_int32 * job[5])(*range(job[5]))) * job[2]
            ctypes.memmove(job[9], labels, len(labels))

    def counted(call):
        mode.launches = mode.waits = 0
        with mode:
            return call(), (mode.launches, mode.waits)

    def both(function, A):
        results, forward = counted(lambda: function(A.requires_grad_()))
        results = [results] if isinstance(results, torch.Tensor) else results
        results = [X for X in results if X.requires_grad]
        bars = [torch.ones_like(X) for X in results]
        (gradient,), backward = counted(lambda: torch.autograd.grad(results, A, bars))
        assert forward[0] > 0 and gradient.isfinite().all()
        return forward, backward

    monkeypatch.setattr(gpu.module, "launch", launch)
    monkeypatch.setattr(gpu.module, "workspace_bytes", lambda *_: 0)
    # The mode that counts must not pass for a trace.
    monkeypatch.setattr(torch_private, "_SPECIAL_BITS", 0)
    return both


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
# The most launches of a call that is made of kernels.
LAUNCHES = {
    **dict.fromkeys(("qr", "cholesky", "expm", "sqrtm", "invsqrtm", "logm", "powm"), 2),
    **dict.fromkeys(("inv", "solve", "solve_triangular", "slogdet", "det"), 2),
    **dict.fromkeys(("eigh", "eigvalsh"), 3),
    **dict.fromkeys(("svd", "svdvals", "polar"), 4),
    "nearest_rotation": 7,
}
COMPOSED = ("eigh_generalized", "spectral_projector", "pinv", "lstsq", "null_space", "qr_pivoted")
CALLS = [
    call
    for name in (*LAUNCHES, *COMPOSED)
    for call in (name, f"{name}_ex")
    if hasattr(torch_utp, call)
]


def definite(dtype):
    X = torch.randn(2, 2, 3, 3, dtype=dtype) / 8
    X[0] += torch.arange(1, 4).diag() / 2
    return X + X.mH


def test_every_ex_form_is_counted():
    assert {name for name in torch_utp.linalg.__all__ if name.endswith("_ex")} < set(CALLS)


@pytest.mark.parametrize("call", CALLS)
def test_a_plain_call_waits_once_and_an_ex_form_never(costs, call):
    name = call.removesuffix("_ex")
    apply, waits = ARGUMENTS.get(name, lambda f, A: f(A)), int(call == name)
    for dtype in (torch.float32, torch.complex64)[: 1 if name == "nearest_rotation" else 2]:
        for home, A in ((torch_utp, definite(dtype)), (torch_utp.linalg, definite(dtype)[0])):
            function = getattr(home, call)
            forward, backward = costs(lambda A, f=function: apply(f, A), A)
            # The shape of a null space depends on values.
            assert forward[1] == waits + (name == "null_space")
            # This one solves three systems on its way back.
            assert backward[1] <= waits * (4 if name == "eigh_generalized" else 1)
            # torch's operators pin the phases of complex singular vectors.
            if name in LAUNCHES and (name, dtype) != ("svd", torch.complex64):
                assert forward[0] <= LAUNCHES[name]
                assert backward[0] <= 10 or home is torch_utp


def test_other_shapes_wait_no_more(costs):
    A = definite(torch.float32)
    for function in (
        lambda A: torch_utp.qr_ex(A, "complete"),
        torch_utp.svd_ex,
        torch_utp.polar_ex,
    ):
        for X in (A[..., :2, :], A[..., :2]):
            assert [waits for _, waits in costs(function, X.clone())] == [0, 0]
