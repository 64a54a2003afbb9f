"""Timing several calls against each other."""

import statistics
import time
from collections.abc import Callable, Sequence

import torch


def race(runs: Sequence[Callable[[], object]], budget: float) -> list[float]:
    """The median seconds of each run, in about ``budget`` seconds for all.

    They take three turns each, so that a machine whose speed drifts slows them alike. Within a
    turn a run repeats as it would in a training loop.
    """
    on_gpu = torch.cuda.is_initialized()
    times: list[list[float]] = [[] for _ in runs]
    for _ in range(3):
        for run, found in zip(runs, times, strict=True):
            end = time.perf_counter() + budget / (3 * len(runs))
            while True:
                start = time.perf_counter()
                run()
                if on_gpu:
                    torch.cuda.synchronize()
                found.append(time.perf_counter() - start)
                if start + found[-1] > end:
                    break
    return [statistics.median(found) for found in times]
