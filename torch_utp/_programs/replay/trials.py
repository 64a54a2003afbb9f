"""The test of one result: its gradient must fit the cotangents of a run in other bases.

The test is relative to the gradient, so it fails where that is only rounding, as at a minimum. A
third run then measures the rounding, by shaking the results of the factorizations. It also fails
where the program is smooth only because no input can split the tie. Then both bases still give the
inputs one gradient.
"""

import functools
from collections.abc import Callable
from itertools import starmap

import torch
from torch import Tensor

from ..judging import pattern
from ..tie_policy import ROUNDINGS, shaking
from . import sweeping
from .cutting import Cut
from .rerunning import First, Second, is_close
from .sweeping import Cotangents, Unfit, of_leaves

_FEW = 6  # members of a tie. The second basis of a wider one differs too little in single entries.

Twin = tuple[Tensor, dict[Cut, Cut]]  # a result of a later run, and its cut for each of the first


class Twins:
    """The later runs. `run` gives the results of the program under a mode."""

    def __init__(self, first: First, run: Callable[[Second], list[Tensor]]) -> None:
        self.known, self.run = first.known, run
        self.turned = self._results(shakes=False)

    @functools.cached_property
    def shaken(self) -> list[Twin]:
        with torch.enable_grad():
            return self._results(shakes=True)

    def _results(self, shakes: bool) -> list[Twin]:
        mode = Second(self.known, shakes)
        return [(y, mode.twins) for y in self.run(mode)]


class Trial:
    """For result k. Set its `twins`, and call its methods through `aside`."""

    twins: Twins

    def __init__(self, k: int, y: Tensor, run: First) -> None:
        self.k, self.y, known = k, y, run.known
        self.layers, bits = known.graph.route(y)
        cuts = {cut for layer in self.layers for cut in layer}
        self.tied = [call for call in known.calls if call and call.cut in cuts]
        self.inputs = [x for x in known.inputs.values() if known.graph.bits[id(x.leaf)] & bits]
        self.leaves = [x.leaf for x in self.inputs]
        self.rests = [call.rest for call in self.tied if call.rest is not None]
        self.pullback = sweeping.Pullback(y, self.layers, self.leaves, not known.graph.has_custom)

    def may_wait(self) -> bool:
        """Whether the test may be left to the backward pass, and take its cotangent.

        That vouches for the gradient only if y is continuous. And the outcome must not decide
        whether to keep plain autograd, or how to group the values.
        """
        groupings = [call.grouping for call in self.tied]
        if any(x.is_fine for x in groupings) or all(x.is_apart() for x in groupings):
            return False
        twin = self.twins.turned[self.k][0]
        return is_close(twin, self.y, ROUNDINGS * torch.finfo(self.y.dtype).eps)

    def gradients(self, y_bar: Tensor) -> list[Tensor]:
        """Those of the leaves, tested for this cotangent alone."""
        found = self.pullback.to_matrices(y_bar)
        self._test(y_bar, *found)
        return self.pullback.finish(*found)

    def test_all(self, for_tangents: bool = False) -> bool:
        """Test it for all cotangents, by one without a pattern.

        Returns False if plain autograd is as good, for that has higher derivatives too.
        """
        y_bar = pattern(self.y.shape, self.y.dtype, self.y.device)
        bars, A_bars = self.pullback.start(y_bar, for_tangents)
        self._test(y_bar, bars, A_bars)
        return not all(
            grouping.is_apart() and cut.may_divide_inside(A_bars[cut], of_leaves(bars, cut.vectors))
            for cut, grouping, _, _ in self.tied
        )

    def _test(self, y_bar: Tensor, bars: Cotangents, A_bars: dict[Cut, Tensor]) -> None:
        """Raises `Unfit` unless the second run agrees with what `to_matrices` has found."""
        for cut, grouping, _, _ in self.tied:
            V_bars = of_leaves(bars, cut.vectors) if grouping.is_fine else ()
            if V_bars and not cut.may_divide_outside(A_bars[cut], V_bars):
                raise Unfit
        twin = self.twins.turned[self.k]
        theirs, parts = self._sweep(twin, y_bar, A_bars)
        if any(bar.any() for bar in of_leaves(theirs, self.rests)):
            raise Unfit
        direct = [x for x in self.leaves if id(x) in theirs or id(x) in bars]
        pairs = zip(of_leaves(theirs, direct), of_leaves(bars, direct), strict=True)
        misfits = [cut for cut in parts if not twin[1][cut].fits(A_bars[cut], parts[cut])]
        unequal = [(x, *pair) for x, pair in zip(direct, pairs, strict=True) if not is_close(*pair)]
        if not (misfits or unequal):
            return
        shaken, others = self._sweep(self.twins.shaken[self.k], y_bar, A_bars)
        share = shaking(self.tied[0].cut.matrix.dtype)[1]

        def fits(cut: Cut) -> bool:
            noise = [(X - Y) * share for X, Y in zip(others[cut], parts[cut], strict=True)]
            return twin[1][cut].fits(A_bars[cut], parts[cut], noise)

        def agrees(x: Tensor, second: Tensor, first: Tensor) -> bool:
            noise = (of_leaves(shaken, [x])[0] - second) * share
            return bool(noise.isfinite().all()) and is_close(second, first, noise=noise)

        is_noise = all(map(fits, misfits)) and all(starmap(agrees, unequal))
        if not (is_noise or self._is_never_split(y_bar, bars, A_bars)):
            raise Unfit

    def _is_never_split(self, y_bar: Tensor, bars: Cotangents, A_bars: dict[Cut, Tensor]) -> bool:
        """Whether each basis has a gradient of its own, and those agree in the leaves."""
        y, twins = self.twins.turned[self.k]
        if len(self.layers) > 1 or any(x.grouping.can_narrow() for x in self.tied):
            return False
        if any(cut.matrix.is_leaf or cut.widest() > _FEW for cut in A_bars):
            return False
        other = sweeping.Pullback(y, [[twins[cut] for cut in A_bars]], self.leaves, False)
        found = (bars, A_bars), other.to_matrices(y_bar)
        for own, matrices in found:
            for cut, A_bar in matrices.items():
                if not cut.fits(A_bar, of_leaves(own, [cut.w, *cut.vectors])):
                    return False
        ours, theirs = self.pullback.finish(*found[0]), other.finish(*found[1])
        return is_close(y, self.y) and all(map(is_close, theirs, ours))

    def _sweep(
        self, twin: Twin, y_bar: Tensor, A_bars: dict[Cut, Tensor]
    ) -> tuple[Cotangents, dict[Cut, list[Tensor]]]:
        """The cotangents of a later run, and among them those of each cut's values and vectors."""
        y, twins = twin
        later = [(twins[cut].matrix, A_bars[cut]) for cuts in self.layers[1:] for cut in cuts]
        parts = {cut: [twins[cut].w, *twins[cut].vectors] for cut in A_bars}
        leaves = [*self.leaves, *self.rests, *(X for own in parts.values() for X in own)]
        bars = sweeping.gradients([(y, y_bar), *later], leaves)
        return bars, {cut: of_leaves(bars, own) for cut, own in parts.items()}
