"""Warnings that the host would have to wait for.

The GPU counts the marked items into pinned memory, in the order of its stream. A later call reads
that count, which takes no wait, and warns if it has grown. So does the end of the process. The
replay of a CUDA graph runs none of our Python code, so after a capture a thread looks as well.
"""

import atexit
import ctypes
import threading
import time
from collections.abc import Callable

import torch
from torch import Tensor

_STREAMS, _SECONDS = 256, 1.0


class _Tally:
    """A count for each stream, so that none writes over that of another."""

    def __init__(self, device: torch.device, announce: Callable[[int], None]) -> None:
        with torch.inference_mode(False):
            self.counts = torch.zeros(
                _STREAMS, dtype=torch.int64, device="cpu", pin_memory=device.type == "cuda"
            )
        self.values = (ctypes.c_int64 * _STREAMS).from_address(self.counts.data_ptr())
        self.places: dict[tuple[torch.device, int], int] = {}
        self.announce, self.announced = announce, 0

    def count_of(self, device: torch.device) -> Tensor:
        stream = device, torch.cuda.current_stream(device).cuda_stream
        place = self.places.setdefault(stream, len(self.places) % _STREAMS)
        return self.counts[place : place + 1]

    def take_news(self) -> int:
        before, self.announced = self.announced, sum(self.values[: len(self.places)])
        return self.announced - before


_tallies: dict[str, _Tally] = {}
_lock = threading.Lock()
_watcher: threading.Thread | None = None


def note(subject: str, marked: Tensor, announce: Callable[[int], None]) -> None:
    """Have ``announce`` called with the number of marked items, once there are some."""
    global _watcher
    with _lock, torch.cuda.device(device := marked.device):
        if subject not in _tallies:
            _tallies[subject] = _Tally(device, announce)
        count = _tallies[subject].count_of(device)
        count.copy_(count.to(device, non_blocking=True) + marked.sum(), non_blocking=True)
        if _watcher is None and torch.cuda.is_current_stream_capturing():
            _watcher = threading.Thread(target=_watch, name="torch_utp warnings", daemon=True)
            _watcher.start()


@atexit.register
def collect() -> None:
    """Announce what the GPU has counted so far."""
    if not _tallies:
        return
    for tally in list(_tallies.values()):
        with _lock:
            news = tally.take_news()
        if news > 0:
            tally.announce(news)


def _watch() -> None:
    global _watcher
    try:
        while _watcher is not None:
            time.sleep(_SECONDS)
            collect()
    finally:
        _watcher = None
