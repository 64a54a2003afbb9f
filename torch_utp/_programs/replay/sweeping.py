"""Reverse sweeps over a graph whose tied factorizations are cut out.

A cut needs the slopes of its cotangents before it can pass anything on. So the cuts stand in
layers, the matrices of each depending only on lower layers, and each layer takes one sweep.
"""

from collections.abc import Iterable, Sequence
from typing import Any, cast

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..._runtime import torch_private as private
from ..arrays import tensor
from .cutting import Cut

Cotangents = dict[int, Tensor]  # by the id of a leaf
Ends = list[tuple[Tensor, Tensor]]  # tensors of the graph, with their cotangents


class Unfit(BaseException):
    """Ends a run that needs Taylor arithmetic. No `except Exception` of the program holds it up."""


class Graph:
    """Which leaves the tensors of a run depend on."""

    def __init__(self) -> None:
        self.bits: dict[int, int] = {}  # one for each leaf, by its id
        self.reached: dict[Any, int] = {}  # the bits of the leaves below each node
        self.layers: list[list[Cut]] = []
        self.layer_bits: list[int] = []
        self.cut_bits: dict[Cut, tuple[int, int]] = {}  # of its leaves, and below its matrix
        self.has_custom = False  # whether a Function of the user's lies on the way

    def add_leaves(self, *leaves: Tensor) -> int:
        bit = 1 << len(self.bits)
        self.bits.update(dict.fromkeys(map(id, leaves), bit))
        return bit

    def add_cut(self, cut: Cut) -> None:
        below = self.below(cut.matrix)
        depth = max((k + 1 for k, bits in enumerate(self.layer_bits) if bits & below), default=0)
        if depth == len(self.layers):
            self.layers.append([])
            self.layer_bits.append(0)
        own = self.add_leaves(cut.w, *cut.vectors)
        self.layers[depth].append(cut)
        self.layer_bits[depth] |= own
        self.cut_bits[cut] = own, below

    def below(self, y: Tensor) -> int:
        """The bits of the leaves that y depends on, up to the cuts.

        Raises `Unfit` at a leaf from elsewhere, as a custom Function may be given unseen, and at
        torch's own Functions, whose backward passes run hooks, recompute or communicate.
        """
        if (root := y.grad_fn) is None:
            return self.bits[id(y)]
        waiting: list[Any] = [root]
        reached = self.reached
        while waiting:
            node = waiting[-1]
            edges, bits = node.next_functions, 0
            for after, _ in edges:
                if after in reached:
                    bits |= reached[after]
                elif after is not None:
                    waiting.append(after)
            if waiting[-1] is node:
                if isinstance(node, BackwardCFunction) and not private.is_own_node(node):
                    self.has_custom = True
                    if private.function_of(node).__module__.startswith("torch."):
                        raise Unfit
                if not edges and not (bits := self.bits.get(id(node.variable), 0)):
                    raise Unfit
                reached[waiting.pop()] = bits
        return reached[root]

    def route(self, y: Tensor) -> tuple[list[list[Cut]], int]:
        """The layers of the cuts that y depends on, and the bits of all its leaves."""
        bits, layers = self.below(y), []
        for layer in reversed(self.layers):
            layers.append([cut for cut in layer if self.cut_bits[cut][0] & bits])
            for cut in layers[-1]:
                bits |= self.cut_bits[cut][1]
        return [layer for layer in reversed(layers) if layer], bits


def gradients(ends: Ends, leaves: Sequence[Tensor], record: bool = False) -> Cotangents:
    if not (ends and leaves):
        return {}
    tensors, bars = zip(*ends, strict=True)
    found = private.run_backward(tensors, bars, leaves, record)
    return {id(x): bar for x, bar in zip(leaves, found, strict=True) if bar is not None}


def of_leaves(bars: Cotangents, leaves: Iterable[Tensor]) -> list[Tensor]:
    return [bars[id(x)] if id(x) in bars else torch.zeros_like(x) for x in leaves]


def _tracked(bars: Cotangents, leaves: Iterable[Tensor], weights: Iterable[Tensor]) -> Ends:
    """The cotangents of `leaves` as the ends of a further sweep."""
    pairs = ((bars.get(id(x)), weight) for x, weight in zip(leaves, weights, strict=True))
    return [(bar, weight) for bar, weight in pairs if bar is not None and bar.requires_grad]


def _sweep(ends: Ends, leaves: list[Tensor], cuts: list[Cut]) -> tuple[Cotangents, Cotangents]:
    """The cotangents of the leaves and the cuts, and the slopes of the vectors' along w + t u.

    Second derivatives commute, so those are the gradients of ⟨w_bar, u⟩ in the vectors.
    """
    values, directions = [cut.w for cut in cuts], [tensor(cut.u) for cut in cuts]
    vectors = [V for cut in cuts for V in cut.vectors]
    everything = [*leaves, *values, *vectors]
    tensors, bars = zip(*ends, strict=True)
    if not any(map(private.is_batched, bars)):
        found = gradients(ends, everything, True)
        return found, gradients(
            _tracked(found, values, directions), vectors, torch.is_grad_enabled()
        )
    # Autograd records nothing for a batch of cotangents. So pull them back through the tangents.
    with private.OuterLayers():
        blanks = [torch.zeros_like(y, requires_grad=True) for y in tensors]
        w_bars = gradients(list(zip(tensors, blanks, strict=True)), values, True)
        tangents = gradients(_tracked(w_bars, values, directions), blanks, True)
    return gradients(ends, everything), gradients(_tracked(tangents, blanks, bars), vectors)


def add(totals: Cotangents, more: Cotangents) -> None:
    for key, bar in more.items():
        totals[key] = totals[key] + bar if key in totals else bar


class Pullback:
    """The map from the cotangent of y to those of the leaves. Call it with gradients off."""

    def __init__(
        self, y: Tensor, layers: list[list[Cut]], leaves: list[Tensor], is_linear: bool
    ) -> None:
        self.y, self.layers, self.leaves = y, layers, leaves
        self.known: tuple[Tensor, Cotangents, dict[Cut, Tensor]] | None = None
        self.is_scalar = is_linear and y.numel() == 1 and not y.is_complex()

    def to_matrices(self, y_bar: Tensor) -> tuple[Cotangents, dict[Cut, Tensor]]:
        """The cotangents of the leaves, and of the matrix of each cut.

        Those of the lowest layer's matrices have yet to reach the leaves.
        """
        bars: Cotangents = {}
        slopes: Cotangents = {}
        ends, A_bars, layers = [(self.y, y_bar)], {}, self.layers
        is_plain = not torch.is_grad_enabled() and private.all_plain([y_bar])
        for depth in reversed(range(len(layers))):
            cuts = [cut for layer in layers[: depth + 1] for cut in layer]
            for totals, more in zip((bars, slopes), _sweep(ends, self.leaves, cuts), strict=True):
                add(totals, more)
            for cut in layers[depth]:
                w_bar, *V_bars = of_leaves(bars, (cut.w, *cut.vectors))
                pull = cut.pull if is_plain else cut.in_torch.pull
                A_bars[cut] = pull(w_bar, V_bars, of_leaves(slopes, cut.vectors))
            ends = [(cut.matrix, A_bars[cut]) for cut in layers[depth]]
        return bars, A_bars

    def finish(self, bars: Cotangents, A_bars: dict[Cut, Tensor]) -> list[Tensor]:
        """The cotangents of the leaves, from what `to_matrices` has found."""
        ends, bars, records = [], dict(bars), torch.is_grad_enabled()
        for cut in self.layers[0]:
            if cut.matrix.is_leaf:
                add(bars, {id(cut.matrix): A_bars[cut]})
            else:
                ends.append((cut.matrix, A_bars[cut]))
        add(bars, gradients(ends, self.leaves, records))
        found = of_leaves(bars, self.leaves)
        return found if records else [x.detach() if x.requires_grad else x for x in found]

    def start(self, y_bar: Tensor, for_tangents: bool) -> tuple[Cotangents, dict[Cut, Tensor]]:
        """`to_matrices`, kept if it serves later calls.

        It does for a real number, whose cotangents are all in proportion, and for `transposed`.
        """
        if for_tangents:
            with torch.enable_grad():
                y_bar = y_bar.detach().requires_grad_()
                self.known = y_bar, *(found := self.to_matrices(y_bar))
            return found
        bars, A_bars = self.to_matrices(y_bar)
        if self.is_scalar:
            kept = {id(x): bars[id(x)].detach() for x in self.leaves if id(x) in bars}
            self.known = y_bar, kept, A_bars
        return bars, A_bars

    def __call__(self, y_bar: Tensor) -> list[Tensor]:
        if self.known is None or not self.is_scalar:
            return self.finish(*self.to_matrices(y_bar))
        factor = (y_bar / self.known[0]).sum()
        with private.without_transforms():
            bars = self.finish(*self.known[1:])
        return [bar * factor.to(bar.device) for bar in bars]

    def transposed(self, tangents: Sequence[Tensor | None]) -> Tensor:
        """The tangent of y, from those of the leaves."""
        with private.OuterLayers(), torch.enable_grad():
            if self.known is None or not self.known[0].requires_grad:
                self.start(torch.ones_like(self.y), True)
            blank, *found = cast("Any", self.known)
            pairs = zip(self.finish(*found), tangents, strict=True)
            ends = [(bar, dx) for bar, dx in pairs if dx is not None and bar.requires_grad]
        return of_leaves(gradients(ends, [blank]), [blank])[0]
