"""The Weibull family. Covariates act on its scale."""

from math import inf

import numpy as np
from numpy.typing import NDArray as Array

import mglm


class Weibull(mglm.Family):
    """P(Y > y) = exp(−(y/μ)^shape)."""

    name = "weibull"
    support = mglm.Interval(0, inf)
    parameters = {"shape": mglm.Interval(0, inf)}
    scale_family = True

    def logpdf(self, y: Array, mu: Array, shape: float) -> Array:
        return np.log(shape / mu) + (shape - 1) * np.log(y / mu) - (y / mu) ** shape

    def cdf(self, y: Array, mu: Array, shape: float) -> Array:
        return -np.expm1(-((y / mu) ** shape))

    def quantile(self, p: Array, mu: Array, shape: float) -> Array:
        """Return μ(−log(1 − p))^(1/shape). This method is optional: the default finds the same by a search."""
        return mu * (-np.log1p(-p)) ** (1 / shape)


@mglm.hookimpl
def mglm_families() -> list[type[mglm.Family]]:
    return [Weibull]
