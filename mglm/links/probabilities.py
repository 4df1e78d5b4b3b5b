"""Links onto the unit interval."""

import numpy as np
from scipy import special

from mglm.base.link import Link
from mglm.numerics import Array


def _inside(p: Array) -> Array:
    # A probability that rounds to 0 or 1 would have no variance.
    return np.clip(p, 1e-300, 1 - 2.0**-53)


class Logit(Link):
    """μ = 1 / (1 + exp −η)."""

    name = "logit"

    def link(self, mu: Array) -> Array:
        return special.logit(mu)

    def inverse(self, eta: Array) -> Array:
        return _inside(1 / (1 + np.exp(np.minimum(-eta, 700))))

    def inverse_derivative(self, eta: Array) -> Array:
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2


class Probit(Link):
    """μ = Φ(η)."""

    name = "probit"

    def link(self, mu: Array) -> Array:
        return special.ndtri(mu)

    def inverse(self, eta: Array) -> Array:
        return _inside(special.ndtr(eta))

    def inverse_derivative(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)


class Cloglog(Link):
    """μ = 1 − exp(−exp η): the chance of at least one claim, at a Poisson rate of exp η."""

    name = "cloglog"

    def link(self, mu: Array) -> Array:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Array) -> Array:
        return _inside(-np.expm1(-np.exp(np.minimum(eta, 700))))

    def inverse_derivative(self, eta: Array) -> Array:
        return np.exp(eta - np.exp(np.minimum(eta, 700)))
