"""The machine's measured limits, and the least time that they allow for a case."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import torch

from .cases import Case
from .timing import race


def _fma_peak(threads: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        program, source = f"{folder}/fma_peak", str(Path(__file__).with_name("fma_peak.cpp"))
        flags = ["-std=c++17", "-O3", "-march=native", "-ffp-contract=fast", "-pthread"]
        subprocess.run([os.environ.get("CXX", "c++"), *flags, source, "-o", program], check=True)
        return float(subprocess.check_output([program, str(threads)]))


def machine(device: str) -> dict[str, Any]:
    """float64 flops and bytes per second. On a GPU a large matrix product stands for the peak."""
    source = torch.ones(2**24, dtype=torch.float64, device=device)
    target = torch.zeros_like(source)
    bandwidth = 2 * source.nbytes / race([lambda: target.copy_(source)], 0.5)[0]
    if device == "cpu":
        return {"flops": _fma_peak(torch.get_num_threads()), "bandwidth": bandwidth}
    X = source.view(4096, 4096)
    return {"flops": 2 * 4096**3 / race([lambda: X @ X], 0.5)[0], "bandwidth": bandwidth}


def least_time(case: Case, limits: dict[str, Any]) -> tuple[float, str]:
    """Seconds for the forward pass at the limit that binds, and that limit's name."""
    M, N, steps = case.M, case.N, range(1, case.D)
    if case.function == "qr":
        entries = 2 * M * N + N * N
        products = 2 * M * N**2 - 2 * N**3 / 3 + (case.D > 1) * N**3 / 6
        products += sum((d + 1) * M * N**2 + N**3 / 6 for d in steps)
    else:
        entries = 2 * N * N + N
        # Tridiagonalization and QL with eigenvectors take about 9 N³ flops.
        products = 4.5 * N**3 + sum((d + 1.5) * N**3 for d in steps)
    size = getattr(torch, case.dtype).itemsize
    arithmetic = 2 * products * case.batch / (limits["flops"] * 8 / size)
    traffic = entries * case.D * case.batch * size / limits["bandwidth"]
    return max((arithmetic, "FMA"), (traffic, "copy"))
