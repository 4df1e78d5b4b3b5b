"""The Tawn copula, whose density and cdf come from pyvinecopulib."""

import numpy as np

from mglm.base.boxes import box_loglik
from mglm.base.interval import Interval
from mglm.base.sides import Sides
from mglm.copulas.bicops import PairCopula
from mglm.numerics import Array


class Tawn(PairCopula):
    """An asymmetric Gumbel, which it is at ψ₁ = ψ₂ = 1."""

    name = "tawn"
    parameters = {"psi1": Interval(0, 1, "both"), "psi2": Interval(0, 1, "both"), "theta": Interval(1, 60, "both")}
    _guess = (0.8, 0.6, 1.7)

    def _loglik(self, sides: Sides) -> Array:
        pair = self._bicop
        return box_loglik(
            lambda u: pair.cdf(np.asfortranarray(u)), lambda u: np.log(pair.pdf(np.asfortranarray(u))), sides
        )

    def kendall_tau(self) -> float:
        return float(self._bicop.tau)

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, self.psi1 + self.psi2 - (self.psi1**self.theta + self.psi2**self.theta) ** (1 / self.theta)
