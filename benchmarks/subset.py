"""One eigenpair of a large series, against torch's eigh. Run as `python -m benchmarks.subset`."""

from functools import partial

import torch

import torch_utp

from .timing import race


def main() -> None:
    print("| Precision | One pair | All pairs |\n|---|---:|---:|")
    for dtype in (torch.float64, torch.float32):
        A = torch.randn(8, 512, 512, dtype=dtype)
        A = A + A.mT
        ours = partial(torch_utp.eigh, A)
        runs = [partial(torch.linalg.eigh, A[0]), partial(ours, subset_by_index=(0, 0)), ours]
        bare, one, every = race(runs, 6)
        print(f"| {str(dtype).removeprefix('torch.')} | {one / bare:.2f} | {every / bare:.1f} |")


if __name__ == "__main__":
    main()
