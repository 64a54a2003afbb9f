"""Measurements in a process of their own, so that a peer which hangs or crashes loses one cell."""

import contextlib
import multiprocessing
import os
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

import torch


def _serve(pipe: Connection, threads: int, pin: bool) -> None:
    # JAX sizes its thread pools by the cores that the process may use.
    if pin and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:threads])
    # After this call, torch's batched LU of large matrices can hang in MKL on several threads.
    if threads != torch.get_num_threads():
        torch.set_num_threads(threads)
    with contextlib.suppress(EOFError):
        while True:
            function, arguments = pipe.recv()
            try:
                pipe.send(function(*arguments))
            except AssertionError:
                raise
            except Exception as error:
                pipe.send({"skipped": f"{type(error).__name__}: {str(error)[:200]}"})


class Worker:
    def __init__(self, threads: int, pin: bool = False, **environment: str) -> None:
        self.threads, self.pin, self.environment = threads, pin, environment
        self.process: Any = None

    def call(self, timeout: float, function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        if self.process is None:
            self._start()
        try:
            self.pipe.send((function, arguments))
            if self.pipe.poll(timeout):
                return dict(self.pipe.recv())
            reason = "timed out"
        except (EOFError, ConnectionError):
            reason = "crashed"
        self.close()
        return {"skipped": reason}

    def _start(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, other_end = context.Pipe()
        before = dict(os.environ)
        os.environ.update(self.environment)
        self.process = context.Process(target=_serve, args=(other_end, self.threads, self.pin))
        self.process.daemon = True
        self.process.start()
        os.environ.clear()
        os.environ.update(before)
        other_end.close()
        self.pipe.send((dict, ()))
        self.pipe.recv()

    def close(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process.join()
            self.process = None
