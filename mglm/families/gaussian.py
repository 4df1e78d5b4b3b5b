"""The Gaussian family, on y or on its log."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ProperDispersion
from mglm.base.interval import POSITIVE, REAL
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class Gaussian(ProperDispersion):
    """Mean μ and variance φ."""

    name = "gaussian"
    support = REAL
    mu_range = REAL
    default_link = "identity"
    exposure_law: Any = "average"
    _variance_power = 0.0
    _has_pivot = True
    _heavier = "family='lognormal', if the amounts are positive"
    _heavier_for_totals = "family='gamma' or 'tweedie', if no amount is negative"

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def _log_base(self, y: Array) -> Array:
        return np.zeros_like(y)

    def _convex_sum(self, y: Array, count: Array | None) -> float:
        return weighted_sum(y * y, count) / 2

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.ndtr(self._pivot(y, mu, dispersion))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.ndtr(-self._pivot(y, mu, dispersion))

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        return self._unpivot(special.ndtri(p), mu, dispersion)

    def _pivot(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return (y - mu) / np.sqrt(dispersion)

    def _unpivot(self, x: Array, mu: Array, dispersion: Any) -> Array:
        return mu + np.sqrt(dispersion) * x


class Lognormal(Gaussian):
    """log y has mean μ and variance φ."""

    name = "lognormal"
    support = POSITIVE
    exposure_law = None
    _transform = np.log
    _heavier = ""

    def _log_base(self, y: Array) -> Array:
        return -np.log(y)

    def _pivot(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return super()._pivot(np.log(y), mu, dispersion)

    def _unpivot(self, x: Array, mu: Array, dispersion: Any) -> Array:
        return np.exp(super()._unpivot(x, mu, dispersion))

    def mean(self, mu: Array, dispersion: Any) -> Array:
        return np.exp(mu + dispersion / 2)

    def _response_variance(self, mu: Array, dispersion: Any) -> Array:
        return np.exp(2 * mu + dispersion) * np.expm1(dispersion)
