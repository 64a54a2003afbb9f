"""What `funm` and `svd_funm` share: U f(w) Vᴴ as a program of A and of the parameters of f."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..._engine.levels import anywhere
from ..._series.arithmetic import constant, multiply, pad
from ..eigh import ties
from ..matmul.rules import product
from . import loewner
from .doubts import alert
from .expansions import Scalar, Tabulator, require_entrywise, tabulator, uneven
from .hints import extended, moves, uncertainty
from .rules import Program, Request, Tensors, deferred, linearized
from .tape import Tape, wide

# The place of the first parameter, after A, U, w, V and f(w).
_PARAMETERS = 5
# The conjugate `loewner.quotients`, mirrored or not.
Quotients = Callable[[bool], Tensor]


class Setting(NamedTuple):
    """The values, their uncertainty and that of f, in double precision, and the order needed.

    ``scout`` tabulates a function of f's parameters for the decisions. Where those have
    gradients, its channels follow them along a general line, and ``exact`` keeps the gradients.
    """

    w: Tensor
    reach: Tensor
    noise: Tensor
    order: int
    scout: Callable[[Scalar], Tabulator]
    exact: Callable[[Scalar], Tabulator] | None


class Spectral(ABC):
    """A[0] = U diag(w) Vᴴ. The parameters at the places ``varying`` are series in t."""

    value_name: str

    def __init__(self, tape: Tape, varying: Sequence[int]) -> None:
        self.tape, self.varying = tape, varying

    @abstractmethod
    def series(self, E: Tensor, U: Tensor, V: Tensor, setting: Setting) -> tuple[Tensor, ...]:
        """The result at A[0] + E, and for each value its kinks and its `motion`."""

    @abstractmethod
    def kinks(self, setting: Setting) -> Tensor:
        """Those of `series`, without the rest."""

    @abstractmethod
    def gradient(self, F_bar: Tensor, G: Tensor, U: Tensor, V: Tensor, L: Quotients) -> Tensor:
        """The cotangent of A, given G = Uᴴ F_bar V."""

    def around(self, w: Tensor, h: Tensor) -> Scalar:
        """f, for points within h of the values."""
        return self.tape

    def finished(self, F: Tensor, y: Tensor) -> Tensor:
        return F

    def __call__(self, A: Tensor, *rest: Tensor) -> Tensor:
        quick = len(A) == 1 and A.numel() > 0 and not self.varying
        return deferred(Program(self._run, self._first if quick else None), A, *rest)[0]

    def _run(self, request: Request, A: Tensor, *rest: Tensor) -> Tensors:
        U, w, V, y, *parameters = rest
        dtype, parts = torch.promote_types(A.dtype, y.dtype), []
        if A.numel() == 0:
            return (A.to(dtype).clone(),)
        if request.depth == 0:
            parts.append(product(U * y.unsqueeze(-2), V.mH.to(dtype)))
        if len(A) > 1 or request.depth > 0:
            setting = self._setting(request, len(A), U, w, V, parameters)
            E, U, V = (extended(wide(X.to(dtype)), len(A)) for X in (moves(A), U, V))
            F, kinks, motion = self.series(E, U, V, setting)
            if request.depth == 0 and not self.varying:  # a kink is harmless to a value that stays
                kinks = kinks - (motion <= torch.finfo(w.dtype).eps ** (2 / 3)).int()
            self._warn(kinks > 0, w, y)
            parts.append(F[len(parts) :].to(dtype))
        return (self.finished(parts[0] if len(parts) == 1 else torch.cat(parts), y),)

    def _first(self, places: Sequence[int], A: Tensor, *rest: Tensor) -> Tensors:
        U, w, V, y, *parameters, F_bar = rest
        x, left, right = wide(w[0]), U.to(F_bar.dtype), V.to(F_bar.dtype)
        G, results = product(left.mH, F_bar, right), []
        if 0 in places:
            h = max(6 * torch.finfo(w.dtype).eps, 2.0**-30) * ties.norm(x) + 1e-100
            f = self.around(x, h)
            samples, rough = loewner.sample(self.tape.function, lambda z: f(z, parameters), x, h)
            if anywhere(rough) and anywhere(rough & (x + y[0]).isfinite()):
                kinks = self.kinks(self._setting(Request(1), 1, U, w, V, parameters))
                self._warn(rough & (kinks > 0), w, y)
            L = partial(loewner.quotients, samples, partial(self.tape.noise, x, parameters))
            A_bar = self.gradient(F_bar, G, left, right, lambda m: L(m).conj().to(G.dtype))
            results.append(A_bar if A.is_complex() else A_bar.real.contiguous())
        if moving := [place - _PARAMETERS for place in places if place > 0]:
            y_bar = wide(G[0].diagonal(0, -2, -1))
            _, pull = linearized(lambda *given: [self.tape(x, given)], parameters, moving)
            results.extend(pull([y_bar if y.is_complex() else y_bar.real]))
        return results

    def _setting(
        self, request: Request, D: int, U: Tensor, w: Tensor, V: Tensor, parameters: Tensors
    ) -> Setting:
        places = [p for p in range(len(parameters)) if p + _PARAMETERS in request.places]
        fixed = [wide(X.detach()) for X in parameters]
        count = (D if self.varying else 1) + (request.depth if places else 0)
        lines = {p: pad(fixed[p], count - D) for p in self.varying}
        for p in places:
            line = lines[p] if p in lines else constant(fixed[p], count)
            lines[p] = line + pad(torch.stack([0 * line[0], _general(line[0], p)]), count - 2)
        scout = partial(tabulator, parameters=fixed, moving=lines)
        given = {p: wide(parameters[p]) for p in self.varying}
        exact = partial(tabulator, parameters=parameters, moving=given) if places else None
        x, weights = wide(w[0]), uneven(w[0])
        slopes, scaled = (scout(self.tape)(x, h, 2)[1, 0] for h in (torch.ones_like(x), weights))
        require_entrywise(self.tape.function, weights * slopes, scaled)
        reach = wide(uncertainty(w, U, V)[0]).clamp(min=1e-100)
        at_zero = [X[0] if place in self.varying else X for place, X in enumerate(fixed)]
        return Setting(x, reach, self.tape.noise(x, at_zero), D - 1 + request.depth, scout, exact)

    def _warn(self, kinks: Tensor, w: Tensor, y: Tensor) -> None:
        alert(
            kinks.any(-1) & (w + y)[0].isfinite().all(-1),
            f"torch_utp.{self.tape.function}: f has a kink, a jump or a singularity within "
            f"rounding of {self.value_name} of {{where}}, so there may be no derivative. The "
            "result is that of one branch. Smooth f there, or keep the spectrum away from it.",
        )


def _general(X: Tensor, seed: int) -> Tensor:
    """A direction with no special entry, of the size of X."""
    angles = torch.arange(X.numel(), dtype=torch.float64, device=X.device).view(X.shape)
    return (2.4 * angles + seed + 0.5).cos() * X.abs().where(X != 0, 1)


def motion(Y: Tensor, X: Tensor, Z: Tensor) -> Tensor:
    """For each column, the size of Y after coefficient 0, relative to the terms of X (I + Z)."""
    Y, X, Z = (M.detach().abs().amax(-2) for M in (Y, X, Z))
    X = X.amax(-1, keepdim=True)
    shares = Y / (X + multiply(X, Z)).clamp(min=1e-300)
    return pad(shares[1:], 1).amax(0)
