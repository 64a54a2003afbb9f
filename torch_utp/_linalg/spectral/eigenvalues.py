"""V f(w) Vᴴ for a Hermitian series."""

from torch import Tensor

from ..._series.symmetry import hermitian
from ..matmul.rules import product
from .expansions import unit_for
from .parlett import Local, in_blocks, localized
from .program import Quotients, Setting, Spectral, motion


class OfEigenvalues(Spectral):
    value_name = "an eigenvalue"

    def _local(self, setting: Setting) -> Local:
        w, reach, _, order, scout, exact = setting
        steps = unit_for(w).expand_as(w)
        return localized(scout(self.tape), exact and exact(self.tape), w, steps, reach, order)

    def kinks(self, setting: Setting) -> Tensor:
        return self._local(setting).kinks

    def series(self, E: Tensor, U: Tensor, V: Tensor, setting: Setting) -> tuple[Tensor, ...]:
        X = hermitian(product(V.mH, E, V))
        F, Y, Z, kinks = in_blocks(X, self._local(setting), setting.order, setting.noise)
        return product(V, F, V.mH), kinks, motion(Y, X, Z)

    def gradient(self, F_bar: Tensor, G: Tensor, U: Tensor, V: Tensor, L: Quotients) -> Tensor:
        return hermitian(product(V, G * L(False), V.mH))

    def finished(self, F: Tensor, y: Tensor) -> Tensor:
        return F if y.is_complex() else hermitian(F)
