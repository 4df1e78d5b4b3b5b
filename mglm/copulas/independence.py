"""The independence copula."""

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import BoxCopula, sampler
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array


class Independence(BoxCopula, InVinecopulib):
    """C(u) = Π uⱼ."""

    name = "independence"

    def box_log_likelihood(self, sides: Box) -> Array:
        return np.zeros(sides[0].size)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        return rng.random((dim, n))

    def kendall_tau(self) -> float:
        return 0.0

    def tail_dependence(self) -> tuple[float, float]:
        return 0.0, 0.0
