"""The Gaussian family, on y or on its log."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ProperDispersion
from mglm.base.interval import POSITIVE, REAL
from mglm.numerics import Array


class Gaussian(ProperDispersion):
    """Mean μ and variance φ."""

    name = "gaussian"
    support = REAL
    mu_range = REAL
    default_link = "identity"
    exposure_law: Any = "average"
    _variance_power = 0.0

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def _log_base(self, y: Array) -> Array:
        return np.zeros_like(y)

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.ndtr((y - mu) / np.sqrt(dispersion))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.ndtr((mu - y) / np.sqrt(dispersion))

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        return mu + np.sqrt(dispersion) * special.ndtri(p)


class Lognormal(Gaussian):
    """log y has mean μ and variance φ."""

    name = "lognormal"
    support = POSITIVE
    exposure_law = None
    _transform = np.log

    def _log_base(self, y: Array) -> Array:
        return -np.log(y)

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return super().cdf(np.log(y), mu, dispersion)

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return super().sf(np.log(y), mu, dispersion)

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        return np.exp(super().quantile(p, mu, dispersion))

    def mean(self, mu: Array, dispersion: Any) -> Array:
        return np.exp(mu + dispersion / 2)
