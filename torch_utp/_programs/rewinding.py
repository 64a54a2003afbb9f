"""Running a function again as if it had not run."""

import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from .._engine.levels import innermost
from .._runtime import torch_private as private

_HOST = torch.device("cpu"), torch.device("meta")


def random_rewinder(device: torch.device) -> Callable[[], None]:
    """Resets the random numbers, so that with dropout all runs still see one function."""
    state = torch.default_generator.get_state()
    module = None if device in _HOST else torch.get_device_module(device)
    device_state = module.get_rng_state(device) if module else None

    def rewind() -> None:
        with private.without_transforms():
            torch.set_rng_state(state)
            if module:
                module.set_rng_state(device_state, device)

    return rewind


def _copies(buffers: dict[str, Any]) -> list[tuple[str, Tensor, Tensor]]:
    with private.without_torch_function(), private.without_transforms():
        return [
            (name, buffer, innermost(buffer).detach().clone())
            for name, buffer in buffers.items()
            if type(buffer) is Tensor and buffer.layout == torch.strided
        ]


class Rewinder:
    """Resets the random numbers, and the buffers of the modules that it has been shown.

    As a context it is shown those that the block calls.
    """

    def __init__(self, device: torch.device) -> None:
        self.device, self.thread = device, threading.get_ident()
        self.rewind_random = random_rewinder(device)
        self.saved: dict[int, tuple[Module, list[tuple[str, Tensor, Tensor]]]] = {}
        self.attributes: list[tuple[Module, dict[str, Tensor]]] = []

    def __enter__(self) -> "Rewinder":
        private.module_pre_hooks[-id(self)] = self.save  # torch's own keys are not negative
        return self

    def __exit__(self, *_: object) -> None:
        del private.module_pre_hooks[-id(self)]

    def save(self, root: Module, _: Any = None) -> None:
        if torch.compiler.is_dynamo_compiling() or id(root) in self.saved:
            return
        if torch.compiler.is_compiling() or threading.get_ident() != self.thread:
            return
        waiting: list[Module | None] = [root]
        while waiting:
            if (module := waiting.pop()) is not None and id(module) not in self.saved:
                buffers = private.buffers_of(module)
                self.saved[id(module)] = module, _copies(buffers) if buffers else []
                waiting += private.children_of(module).values()

    def here(self) -> "Rewinder":
        """One that returns to the present state, and to the tensors that the modules now hold."""
        later = Rewinder(self.device)
        for module, _ in self.saved.values():
            later.save(module)
            held = {name: x for name, x in vars(module).items() if isinstance(x, Tensor)}
            later.attributes.append((module, held))
        return later

    def __call__(self) -> None:
        self.rewind_random()
        with private.without_torch_function(), private.without_transforms():
            for module, buffers in self.saved.values():
                for name, buffer, before in buffers:
                    setattr(module, name, buffer)
                    now = innermost(buffer)
                    if now.shape == before.shape and not torch.equal(now, before):
                        now.data.copy_(before)  # unseen by the graph of a run that is kept
        for module, held in self.attributes:
            vars(module).update(held)


def rewinder(f: Any, device: torch.device, arguments: Iterable[Any] = ()) -> Rewinder:
    """A `Rewinder` that has seen the modules which `f` is given."""
    rewind = Rewinder(device)
    for owner in (getattr(f, "__self__", None), *arguments):
        if isinstance(owner, Module):
            rewind.save(owner)
    return rewind


class _Eagerly:
    """In the block, compiled functions run as they were written, so that a mode sees their calls.

    torch has that setting only for the whole process. The last block to end, in any thread, puts it
    back.
    """

    def __init__(self) -> None:
        self.lock, self.blocks, self.undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self.blocks += 1
            if self.blocks == 1 and private.compiler_is_loaded():
                with suppress(RuntimeError):  # it cannot be set inside a compiled function
                    self.undo.enter_context(torch.compiler.set_stance("force_eager"))

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.blocks -= 1
            if self.blocks == 0:
                self.undo.close()


eagerly = _Eagerly()
