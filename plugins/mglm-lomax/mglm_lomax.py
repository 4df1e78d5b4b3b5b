"""The Lomax family, or Pareto of the second kind. Covariates act on its scale."""

from math import inf

import numpy as np
from numpy.typing import NDArray as Array

import mglm


class Lomax(mglm.Family):
    """P(Y > y) = (1 + y/μ)^−shape. The mean is infinite for a shape of 1 or less."""

    name = "lomax"
    support = mglm.Interval(0, inf, closed="left")
    parameters = {"shape": mglm.Interval(0, inf)}
    scale_family = True

    def logpdf(self, y: Array, mu: Array, shape: float) -> Array:
        return np.log(shape / mu) - (shape + 1) * np.log1p(y / mu)

    def cdf(self, y: Array, mu: Array, shape: float) -> Array:
        return -np.expm1(-shape * np.log1p(y / mu))


@mglm.hookimpl
def mglm_families() -> list[type[mglm.Family]]:
    return [Lomax]
