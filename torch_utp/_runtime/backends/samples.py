"""Making a job again on small inputs of our own, to compare two ways to launch it.

The inputs are well conditioned for every kernel. Those of a pullback are no factorization, which
does not matter to a comparison. This may run in the middle of a user's program, so it draws no
random numbers and heeds no default device or dtype.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..codes import DEFAULT_RTOL, Kernel
from .compiled import Job

Launch = Callable[[Job, Tensor], None]

# The rows and columns of each kernel's inputs, and of its results.
_PULLBACK = "NN 1N NN 1N NN", "NN"
OPERANDS = {
    Kernel.QR: ("MN", "MN NN"),
    Kernel.QR_PULLBACK: ("MN NN MN NN", "MN"),
    Kernel.EIGH: ("NN", "1N NN"),
    Kernel.EIGH_BACKWARD: _PULLBACK,
    Kernel.RESOLVE: _PULLBACK,
    Kernel.MATMUL: ("MN NK", "MK"),
}
NAMES = {code: name.lower() for name, code in vars(Kernel).items() if name.isupper()}
_COMPARED = 8  # coefficients; rounding errors grow with each
_ULPS = 2**14


def outline(kernel: int, is_double: bool, D: int, M: int, N: int, batch: int = 1) -> Job:
    """A job with every operand and no memory, to plan for, or to `run`."""
    operands = [(8, 0, 0, 0, 0)] * len(" ".join(OPERANDS[kernel]).split())
    return kernel, is_double, batch, D, M, N, N, operands, 8, 0, 0, DEFAULT_RTOL


def shapes(job: Job) -> tuple[list[tuple[int, int]], int]:
    """The rows and columns of each operand, and the number of inputs."""
    sizes = dict(zip("1MNK", (1, *job[4:7]), strict=True))
    inputs, results = (part.split() for part in OPERANDS[job[0]])
    return [(sizes[name[0]], sizes[name[1]]) for name in inputs + results], len(inputs)


def _input(number: int, D: int, batch: int, rows: int, columns: int) -> Tensor:
    """A diagonal from 1 to 2, and noise. In item 1 two of it are equal, and split at once."""
    n = columns if rows == 1 else min(rows, columns)
    index = torch.arange(D * batch * rows * columns, dtype=torch.float64, device="cpu")
    X = ((index + number).square().sin() / (8 * n * max(rows, columns))).view(D, batch, rows, -1)
    X[0, 1] = 0
    diagonal = X[..., 0, :] if rows == 1 else X.diagonal(0, -2, -1)
    ramp = torch.arange(n, dtype=torch.float64, device="cpu") / n
    diagonal[0] += 1 + ramp
    diagonal[0, 1, :2] = 1
    diagonal[1:2] += ramp
    return X


def run(job: Job, launch: Launch, device: torch.device, batch: int) -> list[Tensor]:
    """The results of the job on the samples, and then its counts."""
    kernel, is_double, _, D, M, N, K, operands, info, determined, *options = job
    dtype = torch.float64 if is_double else torch.float32
    sizes, inputs = shapes(job)
    tensors: list[Tensor | None] = []
    for number, (operand, size) in enumerate(zip(operands, sizes, strict=False)):
        if operand is None:
            tensors.append(None)
        elif number < inputs:
            tensors.append(_input(number, D, batch, *size).to(device, dtype))
        else:
            tensors.append(torch.full((D, batch, *size), torch.inf, dtype=dtype, device=device))
    counts = [
        torch.full((1, batch, n), -1, dtype=torch.int32, device=device) if wanted else None
        for wanted, n in ((info, 1), (determined, N))
    ]
    operands = [None if X is None else (X.data_ptr(), *X.stride()) for X in tensors]
    addresses = [0 if X is None else X.data_ptr() for X in counts]
    first = next(X for X in tensors if X is not None)
    launch((kernel, is_double, batch, D, M, N, K, operands, *addresses, *options), first)
    return [X[:_COMPARED].cpu() for X in tensors[inputs:] + counts if X is not None]


def agree(job: Job, launch: Launch, device: torch.device, reference: Launch) -> bool:
    """Whether `launch` gives what `reference` gives on the CPU, up to rounding."""
    # Small matrices fill a warp, and part of the next.
    batch = 35 if max(job[4:7]) <= 8 else 3
    actual = run(job, launch, device, batch)
    return all(map(close, actual, run(job, reference, torch.device("cpu"), batch)))


def close(actual: Tensor, expected: Tensor) -> bool:
    if not expected.is_floating_point():
        return torch.equal(actual, expected)
    finite = expected.isfinite()
    size = expected.where(finite, 0).abs().amax((2, 3), keepdim=True).cummax(0).values
    near = (actual - expected).abs() <= _ULPS * torch.finfo(actual.dtype).eps * size
    return bool(near.where(finite, ~actual.isfinite()).all())
