"""The independence copula."""

import numpy as np

from mglm.base.bounds import Box
from mglm.base.copula import BoxCopula, Copula, sampler
from mglm.base.overrides import behaves_as
from mglm.copulas.rotation import unrotated
from mglm.copulas.vinecopulib import InVinecopulib
from mglm.numerics import Array


class Independence(BoxCopula, InVinecopulib):
    """The copula of independent responses, C(u) = Π uⱼ."""

    name = "independence"

    def box_log_likelihood(self, sides: Box) -> Array:
        """Return zero for each row, since the probability of a box is the product of its widths."""
        return np.zeros(sides[0].size)

    @sampler
    def sample(self, n: int, dim: int, rng: np.random.Generator) -> Array:
        """Return (dim, n) independent uniforms."""
        return rng.random((dim, n))

    def kendall_tau(self) -> float:
        """Return Kendall's τ, which is 0."""
        return 0.0

    def tail_dependence(self) -> tuple[float, float]:
        """Return the lower and upper tail dependence, which are both 0."""
        return 0.0, 0.0


def is_independence(copula: Copula) -> bool:
    """Return whether this is the independence copula, perhaps rotated, with none of its methods overridden."""
    return behaves_as(unrotated(copula), Independence)
