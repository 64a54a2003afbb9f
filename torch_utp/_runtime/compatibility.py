"""On a release of torch that the tests have not seen, try each feature before its first use.

A private interface that changes its meaning raises nothing, and the usual result is a derivative of
zero. So a probe is a small computation with a known answer that is not zero.
"""

import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .torch_private import IncompatibleTorch, is_tested

Probe = Callable[[], Any]


class Unavailable(Exception):
    """Raised by a probe that torch itself cannot run at this moment. It is tried again later."""


class _Prober(threading.Thread):
    """A new thread is free of the caller's transforms, modes, hooks and autocast."""


class Feature:
    """Something that can work or fail by itself. Call `require` first, while it is `unproven`."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.probes: dict[str, tuple[Probe, Any]] = {}
        self.unproven = not is_tested()
        self._passed: set[str] = set()
        self._failure: tuple[str, Exception | None] | None = None
        self._lock = threading.Lock()

    def add(self, title: str, probe: Probe, expected: Any) -> None:
        self.probes[title] = probe, expected

    def fail(self, cause: str, error: Exception | None = None) -> None:
        self._failure = cause, error

    def require(self) -> None:
        if isinstance(threading.current_thread(), _Prober):
            return
        with self._lock:
            if self.unproven and self._failure is None:
                prober = _Prober(target=self._run)
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")
                    prober.start()
                    prober.join()
        if self._failure is not None:
            cause, error = self._failure
            raise IncompatibleTorch.because(f"in a check of {self.name}, {cause}") from error

    def _run(self) -> None:
        for title, (probe, expected) in self.probes.items():
            if title in self._passed:
                continue
            try:
                result = probe()
                wanted = known(expected)
                if result.shape != wanted.shape or not torch.allclose(result, wanted, 1e-9, 0):
                    return self.fail(f"{title} gave {result.tolist()} instead of {expected}")
            except Unavailable:
                continue
            except Exception as error:
                return self.fail(f"{title} raised {type(error).__name__}", error)
            self._passed.add(title)
        self.unproven = len(self._passed) < len(self.probes)


def known(values: Any) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu")


AUTOGRAD = Feature("autograd")
TRANSFORMS = Feature("torch.func")
JET = Feature("jet")
