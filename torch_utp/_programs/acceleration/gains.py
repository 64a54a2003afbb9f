"""Where the kernels are faster than torch. `python -m benchmarks.accelerate --edges` checks it."""

from torch import Tensor

# For each function: the least batch that pays, for up to 4, 8, 16, 32, 64 and 128 rows or columns.
# The first list is for real matrices, and the second for complex ones. Beyond its end, none pays.
SIZES = (4, 8, 16, 32, 64, 128)
LEAST_BATCH: dict[str, tuple[list[int], list[int]]] = {
    "qr": ([256, 64, 32, 16, 8, 8], []),
    "eigh": ([64, 16, 8, 4, 4, 4], []),
    "eigvalsh": ([128, 64, 16, 8, 8], []),
    "svd": ([], []),
    "svdvals": ([], []),
    "cholesky": ([], []),
    "inv": ([], []),
    "solve": ([], []),
    "solve_triangular": ([], []),
    "det": ([], []),
    "slogdet": ([], []),
    "matrix_exp": ([], []),
}


def pays(function: str, A: Tensor) -> bool:
    M, N = A.shape[-2:]
    for size, least in zip(SIZES, LEAST_BATCH[function][A.is_complex()], strict=False):
        if size >= M and size >= N:
            return A.numel() >= least * M * N > 0
    return False
