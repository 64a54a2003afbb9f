"""Running a function again as if it had not run."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module
from torch.nn.modules.module import register_module_forward_pre_hook

from .._engine.levels import innermost
from .._runtime import torch_private as private


def random_rewinder(device: torch.device) -> Callable[[], None]:
    """Resets the random numbers, so that with dropout all runs still see one function."""
    state = torch.get_rng_state()
    module = torch.get_device_module(device) if device.type not in ("cpu", "meta") else None
    device_state = module.get_rng_state(device) if module else None

    def rewind() -> None:
        with private.without_transforms():
            torch.set_rng_state(state)
            if module:
                module.set_rng_state(device_state, device)

    return rewind


@contextmanager
def rewinder(f: Any, device: torch.device) -> Iterator[Callable[[], None]]:
    """Resets the random numbers, and the buffers of the modules that the block has called."""
    rewind_random, thread = random_rewinder(device), threading.get_ident()
    saved: dict[int, list[tuple[Module, str, Tensor, Tensor]]] = {}

    def save(root: Module, _: Any = None) -> None:
        if torch.compiler.is_compiling() or id(root) in saved or threading.get_ident() != thread:
            return
        with private.without_torch_function(), private.without_transforms():
            for module in root.modules():
                if id(module) not in saved:
                    saved[id(module)] = [
                        (module, name, buffer, innermost(buffer).detach().clone())
                        for name, buffer in module.named_buffers(recurse=False)
                        if type(buffer) is Tensor and buffer.layout == torch.strided
                    ]

    def rewind() -> None:
        rewind_random()
        with private.without_transforms():
            for buffers in saved.values():
                for module, name, buffer, before in buffers:
                    setattr(module, name, buffer)
                    now = innermost(buffer)
                    if now.shape == before.shape and not torch.equal(now, before):
                        now.data.copy_(before)  # unseen by the graph of a run that is kept

    if isinstance(owner := getattr(f, "__self__", None), Module):
        save(owner)
    with register_module_forward_pre_hook(save):
        yield rewind
