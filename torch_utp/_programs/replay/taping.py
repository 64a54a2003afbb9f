"""A run, recorded so that a backward pass can repeat it.

Calling the function again would be wrong by then: a variable that it closes over may have been
rebound, or `functional_call` may have put a module's parameters back.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from ..._engine.value import map_tensors
from ..._runtime import torch_private as private
from .. import tie_policy
from ..rewinding import Rewinder, random_rewinder

# The arguments that cannot change later, and that hide no tensor and no state.
_FIXED = {
    *(bool, int, float, complex, str, slice, type(None), type(Ellipsis)),
    *(torch.Size, torch.dtype, torch.device, torch.layout, torch.memory_format),
}


def _tensors(result: Any) -> list[Tensor]:
    if isinstance(result, Tensor):
        return [result]
    return [x for x in result if isinstance(x, Tensor)] if isinstance(result, tuple | list) else []


class Tape:
    """Calling it gives `results` again, from the same leaves."""

    def __init__(self, leaves: dict[int, Any], rewind: Rewinder) -> None:
        self.device, self.rewind_random = rewind.device, rewind.rewind_random
        self.leaves = leaves  # the ids of those of the run
        self.steps: list[tuple[Any, Any, dict[str, Any], bool, list[Tensor]]] = []
        self.made: set[int] = set()  # the steps hold these tensors, and so keep their ids in use
        self.constants: dict[int, Tensor] = {}  # copies, from before their first use
        self.results: list[Tensor] = []
        self.is_whole = True

    def read(self, arguments: Any) -> None:
        """Call this before each step."""
        for x in arguments:
            if isinstance(x, Tensor):
                if id(x) in self.made or id(x) in self.constants:
                    continue
                if x.requires_grad:  # else it comes from a call that no mode sees
                    self.is_whole &= id(x) in self.leaves
                else:
                    self.constants[id(x)] = x.clone()
            elif type(x) not in _FIXED:
                if isinstance(x, tuple | list):
                    self.read(x)
                else:
                    self.is_whole = False

    def add(self, func: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        made = _tensors(result)
        self.made.update(map(id, made))
        self.is_whole &= not private.autocast_enabled()
        # What only reads a number or a size is kept for the ids of its arguments.
        acts = made or result is None
        self.steps.append((func if acts else None, args, kwargs, torch.is_grad_enabled(), made))

    def end(self, results: list[Tensor]) -> None:
        self.read(results)
        self.results = results

    @contextmanager
    def as_recorded(self) -> Iterator[None]:
        """A block in a backward pass that starts with the random numbers of the run."""
        if tie_policy.is_enclosed():
            raise RuntimeError(
                "torch_utp.tie_safe: at this tie the backward pass must repeat the function's "
                "calls, which it cannot do inside jet or a driver. Call the function there too."
            )
        finish = random_rewinder(self.device)
        try:
            self.rewind_random()
            with private.OuterLayers(), torch.enable_grad(), private.without_autocast():
                yield
        finally:
            finish()

    def __call__(self) -> list[Tensor]:
        values = {key: x.clone() for key, x in self.constants.items()}

        def fetch(x: Any) -> Any:
            return map_tensors(lambda x: values.get(id(x), x), x)

        for func, args, kwargs, records, made in self.steps:
            if func is not None:
                with torch.set_grad_enabled(records):
                    result = func(*fetch(args), **{name: fetch(x) for name, x in kwargs.items()})
                values.update(zip(map(id, made), _tensors(result), strict=True))
        return list(fetch(self.results))
