"""Where the kernels are faster than torch. `python -m benchmarks.accelerate --edges` measures it.

These are the batches from which torch took a quarter longer, on one thread of a Xeon with AVX-512.
"""

from torch import Tensor

# For each function: the least batch that pays, for up to 4, 8, 16, 32, 64 and 128 rows or columns.
# One list is for real matrices, the next for complex ones. At 0 and past the end, none pays.
SIZES = (4, 8, 16, 32, 64, 128)
LEAST_BATCH: dict[str, tuple[list[int], list[int]]] = {
    "qr": ([1024, 256, 128, 64], [1024, 256, 64, 32]),
    "eigh": ([256, 64, 32, 16, 8], [256, 64, 16, 8, 16]),
    "eigvalsh": ([256, 128, 32, 16, 16], [256, 64, 32, 16, 16]),
    "svd": ([128, 32, 16, 8], [512, 128, 32, 16]),
    "svdvals": ([128, 32, 16, 16], [256, 64, 32]),
    "cholesky": ([], [0, 0, 512, 128, 64]),
    "cholesky and its backward": ([512, 256, 256, 64, 32, 16], []),
    "inv": ([8192, 4096, 128, 64, 32], [16384, 1024, 128, 128]),
    "solve": ([4096, 2048, 512, 64, 32], [4096, 1024, 128, 64, 32]),
    "solve_triangular": ([1024, 2048], [2048, 2048]),
    "det": ([4096, 2048, 256, 64, 32], [2048, 1024, 256, 32, 32]),
    "slogdet": ([2048, 1024, 512, 128, 32], [1024, 512, 128, 32, 16]),
    "matrix_exp": ([2, 2, 2, 8], [4, 2, 2, 8]),
}


def pays(function: str, A: Tensor) -> bool:
    M, N = A.shape[-2:]
    for size, least in zip(SIZES, LEAST_BATCH[function][A.is_complex()], strict=False):
        if size >= M and size >= N:
            return N > 1 and A.numel() >= least * M * N > 0
    return False
