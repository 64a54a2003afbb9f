"""The test of one result: its gradient must fit the cotangents of a run in other bases."""

import functools

import torch
from torch import Tensor

from ..judging import Directions
from . import sweeping
from .cutting import ROUNDINGS, Cut
from .rerunning import First, Second, is_close
from .sweeping import Cotangents, Unfit, of_leaves


@functools.lru_cache(maxsize=64)
def _small_cotangent(shape: torch.Size, dtype: torch.dtype, device: torch.device) -> Tensor:
    return Directions()(torch.empty(shape, dtype=dtype, device=device))


class Trial:
    """Call its methods through `aside`."""

    def __init__(self, y: Tensor, run: First) -> None:
        self.y, (self.layers, bits) = y, run.graph.route(y)
        cuts = {cut for layer in self.layers for cut in layer}
        self.tied = [call for call in run.calls if call and call.cut in cuts]
        self.inputs = [x for x in run.inputs.values() if run.graph.bits[id(x.leaf)] & bits]
        self.leaves = [x.leaf for x in self.inputs]
        self.pullback = sweeping.Pullback(y, self.layers, self.leaves)

    def compare(self, twin: Tensor, run: Second) -> None:
        """Take the same result of the second run."""
        self.twin, self.twins = twin, run.twins

    def may_wait(self) -> bool:
        """Whether the test may be left to the backward pass, and take its cotangent.

        That vouches for the gradient only if y is continuous. And the outcome must not decide
        whether to keep plain autograd, or how to group the values.
        """
        groupings = [call.grouping for call in self.tied]
        if any(x.is_fine for x in groupings) or all(x.is_apart() for x in groupings):
            return False
        return is_close(self.twin, self.y, ROUNDINGS * torch.finfo(self.y.dtype).eps)

    def test(self, y_bar: Tensor, bars: Cotangents, A_bars: dict[Cut, Tensor]) -> None:
        """Raises `Unfit` unless the second run agrees with what `to_matrices` has found."""
        for cut, grouping, _, _ in self.tied:
            V_bars = of_leaves(bars, cut.vectors)
            if grouping.is_fine and not cut.may_divide_outside(A_bars[cut], V_bars):
                raise Unfit
        twins = self.twins
        later = [(twins[cut].matrix, A_bars[cut]) for cuts in self.layers[1:] for cut in cuts]
        parts = {cut: [twins[cut].w, *twins[cut].vectors] for cut in A_bars}
        rests = [call.rest for call in self.tied if call.rest is not None]
        leaves = [*self.leaves, *rests, *(X for own in parts.values() for X in own)]
        theirs = sweeping.gradients([(self.twin, y_bar), *later], leaves)
        for cut, own in parts.items():
            w_bar, *V_bars = of_leaves(theirs, own)
            if not twins[cut].fits(A_bars[cut], w_bar, V_bars):
                raise Unfit
        direct = [x for x in self.leaves if id(x) in theirs or id(x) in bars]
        agree = all(map(is_close, of_leaves(theirs, direct), of_leaves(bars, direct)))
        if not agree or any(bar.any() for bar in of_leaves(theirs, rests)):
            raise Unfit

    def gradients(self, y_bar: Tensor) -> list[Tensor]:
        """Those of the leaves, tested for this cotangent alone."""
        found = self.pullback.to_matrices(y_bar)
        self.test(y_bar, *found)
        return self.pullback.finish(*found)

    def test_all(self, for_tangents: bool = False) -> bool:
        """Test it for all cotangents, by one without a pattern.

        Returns False if plain autograd is as good, for that has higher derivatives too.
        """
        y = self.y
        y_bar = (
            _small_cotangent(y.shape, y.dtype, y.device) if y.numel() < 1000 else Directions()(y)
        )
        bars, A_bars = self.pullback.start(y_bar, for_tangents)
        self.test(y_bar, bars, A_bars)
        return not all(
            grouping.is_apart() and cut.may_divide_inside(A_bars[cut], of_leaves(bars, cut.vectors))
            for cut, grouping, _, _ in self.tied
        )
