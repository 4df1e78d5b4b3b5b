"""A softplus link and a staircase contrast."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray as Array
from scipy import special

import mglm


class Softplus(mglm.Link):
    """μ = log(1 + exp η): always positive, and additive where the mean is large."""

    name = "softplus"

    def link(self, mu: Array) -> Array:
        return mu + np.log(-np.expm1(-mu))

    def inverse(self, eta: Array) -> Array:
        return np.logaddexp(0, eta)

    def inverse_derivative(self, eta: Array) -> Array:
        return special.expit(eta)


class Staircase(mglm.Contrast):
    """The intercept is the first level, and each coefficient the step up from the level before."""

    name = "staircase"

    def matrix(self, levels: Sequence[str]) -> Array:
        return np.tri(len(levels), len(levels) - 1, -1)

    def labels(self, levels: Sequence[str]) -> list[str]:
        return list(levels[1:])


@mglm.hookimpl
def mglm_links() -> list[type[mglm.Link]]:
    return [Softplus]


@mglm.hookimpl
def mglm_contrasts() -> list[type[mglm.Contrast]]:
    return [Staircase]
