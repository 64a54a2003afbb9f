"""Making a job again on small inputs of our own, to compare two ways to launch it.

The inputs are well conditioned for every kernel. Those of a pullback are no factorization, which
does not matter to a comparison. This may run in the middle of a user's program, so it draws no
random numbers and heeds no default device or dtype.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..codes import DEFAULT_RTOL, Form, Given, Kernel, Status, Use
from .compiled import AXES, Job

Launch = Callable[[Job, Tensor], None]

# The axes of each kernel's results, as `AXES` has those of its inputs.
_RESULTS = {
    Kernel.QR: "DMN DNN",
    Kernel.QR_PULLBACK: "DMN",
    Kernel.EIGH: "DN DNN",
    Kernel.EIGH_BACKWARD: "DNN",
    Kernel.RESOLVE: "DNN",
    Kernel.MATMUL: "DMK",
    Kernel.CHOLESKY: "DNN",
    Kernel.CHOLESKY_PULLBACK: "DNN",
    Kernel.LU: "DNK D11 D1",
    Kernel.DET: "D11 DNN",
    Kernel.SVD: "DMN DN DNN",
    Kernel.SVD_PULLBACK: "DMN",
    Kernel.FUNCTION: "DNN",
    Kernel.EXPONENTIAL: "DNN",
    Kernel.POLAR: "DMN DNN",
    Kernel.POLAR_PULLBACK: "DMN",
    Kernel.PIVOTING: "1N 1K 1K",
    Kernel.SCHUR: "1NN 1NN 1NN",
    Kernel.PRINCIPAL: "DNN",
}
_WITH_DIRECTIONS = Kernel.FUNCTION, Kernel.EXPONENTIAL, Kernel.PRINCIPAL
NAMES = {code: name.lower() for name, code in vars(Kernel).items() if name.isupper()}
_COMPARED = 8  # coefficients; rounding errors grow with each
_ULPS = 2**14


def outline(
    kernel: int, is_double: bool, D: int, M: int, N: int, batch: int = 1, is_complex: bool = False
) -> Job:
    """A usual job of that kernel without any memory, to plan for or to `run`."""
    if kernel >= Kernel.SCHUR:
        is_double = is_complex = True
    absent = {Kernel.LU: (3, 4), **dict.fromkeys((Kernel.DET, *_WITH_DIRECTIONS), (1,))}
    count = len(AXES[kernel]) + len(_RESULTS[kernel].split())
    operands = [None if k in absent.get(kernel, ()) else (8, 0, 0, 0, 0) for k in range(count)]
    K = 1 if kernel in _WITH_DIRECTIONS else min(M, N) if kernel == Kernel.PIVOTING else N
    options = {Kernel.LU: (Form.JUDGED, 0.0), Kernel.FUNCTION: (Use.FACTORS, 0.0)}
    options |= {Kernel.PIVOTING: (0, 0.99), Kernel.PRINCIPAL: (Given.DOUBLE, 0.0)}
    job = (
        kernel,
        is_double,
        batch,
        D,
        M,
        N,
        K,
        operands,
        8,
        0,
        *options.get(kernel, (0, DEFAULT_RTOL)),
    )
    return (*job, 0, 0) if is_complex else job


def shapes(job: Job) -> list[tuple[int, int, int, bool]]:
    """Each operand's coefficients, rows and columns, and whether it is complex."""
    D, M, N, K = job[3:7]
    sizes = {"1": 1, "D": D, "E": (K - 1) * D, "M": M, "N": N, "K": K}
    return [
        (
            sizes[x[0]],
            sizes[x[1]] if len(x) == 3 else 1,
            sizes[x[-1]],
            len(x) == 3 and len(job) > 12,
        )
        for x in (*AXES[job[0]], *_RESULTS[job[0]].split())
    ]


def _sample(number: int, batch: int, D: int, rows: int, columns: int, is_complex: bool) -> Tensor:
    """A diagonal from 1 to 2, and noise. In item 1 two of it are equal, and split at once."""
    n, parts = columns if rows == 1 else min(rows, columns), 1 + is_complex
    index = torch.arange(D * batch * rows * columns * parts, dtype=torch.float64, device="cpu")
    noise = (index + number).square().sin() / (8 * n * max(rows, columns))
    X = noise.view(D, batch, rows, columns * parts)
    X[0, 1] = 0
    real = X[..., ::parts]
    diagonal = real[..., 0, :] if rows == 1 else real.diagonal(0, -2, -1)
    ramp = torch.arange(n, dtype=torch.float64, device="cpu") / n
    diagonal[0] += 1 + ramp
    diagonal[0, 1, :2] = 1
    diagonal[1:2] += ramp
    return X


def run(job: Job, launch: Launch, device: torch.device, batch: int) -> list[Tensor]:
    """The counts that the job leaves on the samples, and then all its operands."""
    kernel, is_double, _, D, M, N, K, operands, info, determined, *options = job
    dtype = torch.float64 if is_double else torch.float32
    tensors: dict[int, Tensor] = {}
    for place, shape in enumerate(shapes(job)[: len(operands)]):
        if operands[place] is not None:
            X = _sample(place, batch, *shape)
            if kernel == Kernel.PIVOTING and place > 0:
                X *= 0.7  # tolerances that keep some of the columns
            descends = kernel == Kernel.SVD_PULLBACK and place == 2
            tensors[place] = (X.flip(-1) if descends else X).to(device, dtype)
    counts = [torch.full((batch, n), -1, dtype=torch.int32, device=device) for n in (1, N)]
    fields = [
        (tensors[k].data_ptr(), *tensors[k].stride()) if k in tensors else None
        for k in range(len(operands))
    ]
    addresses = info and counts[0].data_ptr(), determined and counts[1].data_ptr()
    launch((kernel, is_double, batch, D, M, N, K, fields, *addresses, *options), tensors[0])

    results = [X[:_COMPARED].cpu() for X in tensors.values()]
    # These leave the phases of complex vectors to rounding.
    is_pinned = kernel == Kernel.SVD and options[0] == Use.SERIES
    if len(job) > 12 and kernel in (Kernel.SVD, Kernel.FUNCTION) and not is_pinned:
        layouts = [shapes(job)[place][3] for place in tensors]
        results = [
            X[..., ::2].hypot(X[..., 1::2]) if is_complex else X
            for X, is_complex in zip(results, layouts, strict=True)
        ]
    if kernel == Kernel.SCHUR:  # and this one also the order of its eigenvalues
        T, V, W = (torch.complex(X[..., ::2], X[..., 1::2]) for X in results[1:])
        results[1:] = (torch.view_as_real(X).flatten(-2) for X in (V @ T.triu() @ W, V @ W))
    return [counts[0].cpu(), counts[1].cpu(), *results]


def agree(job: Job, launch: Launch, device: torch.device, reference: Launch) -> bool:
    """Whether `launch` gives what `reference` gives on the CPU, up to rounding."""
    # Small matrices fill a warp, and part of the next.
    batch = 35 if max(job[4:7]) <= 8 else 3
    actual = run(job, launch, device, batch)
    status, counts, *results = run(job, reference, torch.device("cpu"), batch)
    # The CPU is no judge of the items that it leaves to a second pass, or of labels.
    left = Status.HARD | (Status.TIED if len(job) > 12 else 0)
    done = (status[:, 0] < 0) | (status[:, 0] & left == 0)
    pairs = [
        (actual[0][done] | Status.UNSYMMETRIC, status[done] | Status.UNSYMMETRIC),
        (actual[1].masked_fill(counts < 0, -1)[done], counts[done]),
        *((X[:, done], Y[:, done]) for X, Y in zip(actual[2:], results, strict=True)),
    ]
    return all(close(*pair) for pair in pairs)


def close(actual: Tensor, expected: Tensor) -> bool:
    if not expected.is_floating_point():
        return torch.equal(actual, expected)
    finite = expected.isfinite()
    size = expected.where(finite, 0).abs().amax((2, 3), keepdim=True).cummax(0).values
    near = (actual - expected).abs() <= _ULPS * torch.finfo(actual.dtype).eps * size
    return bool(near.where(finite, ~actual.isfinite()).all())
