"""torch.library.opcheck on every operator behind qr, eigh and matmul."""

import pytest
import torch
from transform_samples import COMPLEX, REAL, general, symmetric

import torch_utp

RTOL = 1e-10


def arguments(dtype):
    """For each operator, a call as the public functions make it, with a strided first input."""
    A, S = general(2, 3, 3, 4, dtype=dtype).mT, symmetric(2, 3, 3, 3, dtype=dtype).mT
    (Q, R), (w, V) = torch_utp.qr(A), torch_utp.eigh(S)
    return {
        "matmul": (A, S, 1),
        "qr": (A, 0, True),
        "qr_pullback": (Q, R, A, S, True, True),
        "upper_inverse": (R, 4, True),
        "reflectors": (Q,),
        "eigh": (S, None, RTOL, True),
        "eigvalsh": (S, "L", RTOL, True),
        "block_eigh": (S, 1, RTOL),
        "eigh_backward": (S, w, V, w.cos(), R, None, RTOL, True),
        "eigh_pullback": (w, V, w.cos(), R, RTOL),
        "resolve": (S, torch.diag_embed(w).to(dtype), V, R, RTOL, True, True),
        "guard": (w[:1, :, 0].isnan(), "{where}"),
    }


NAMES = list(arguments(REAL))


def opcheck(name, dtype, **options):
    args = [
        X.clone().requires_grad_(X.dtype != torch.bool) if isinstance(X, torch.Tensor) else X
        for X in arguments(dtype)[name]
    ]
    results = torch.library.opcheck(getattr(torch.ops.torch_utp, name).default, args, **options)
    assert set(results.values()) == {"SUCCESS"}


# opcheck reads .grad of its own copies, and hides the warning only where that is not an error.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
@pytest.mark.parametrize("name", NAMES)
def test_real(name):
    if name in ("qr", "eigh", "matmul"):
        opcheck(name, REAL)
    else:
        # Tracing a second derivative with every size symbolic is slow.
        checks = ("schema", "autograd_registration", "faketensor", "aot_dispatch_static")
        opcheck(name, REAL, test_utils=[f"test_{check}" for check in checks])


@pytest.mark.parametrize("name", NAMES)
def test_complex_schema_and_fake_kernel(name):
    opcheck(name, COMPLEX, test_utils=("test_schema", "test_faketensor"))
