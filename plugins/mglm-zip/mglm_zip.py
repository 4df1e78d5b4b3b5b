"""The zero-inflated Poisson family, as an example of a plugin for counts. Covariates and exposure act on the rate."""

from math import inf

import numpy as np
from numpy.typing import NDArray as Array
from scipy import special

import mglm


class ZeroInflatedPoisson(mglm.Family):
    """Zero with probability `inflation`, and otherwise Poisson with mean μ."""

    name = "zip"
    support = mglm.Interval(0, inf, closed="left")
    parameters = {"inflation": mglm.Interval(0, 1)}
    discrete = True
    exposure_law = "rate"

    def logpdf(self, y: Array, mu: Array, inflation: float) -> Array:
        poisson = np.log1p(-inflation) + special.xlogy(y, mu) - mu - special.gammaln(y + 1)
        return np.where(y == 0, np.log1p((1 - inflation) * np.expm1(-mu)), poisson)

    def cdf(self, y: Array, mu: Array, inflation: float) -> Array:
        return inflation + (1 - inflation) * special.gammaincc(y + 1, mu)


@mglm.hookimpl
def mglm_families() -> list[type[mglm.Family]]:
    return [ZeroInflatedPoisson]
