"""The Gaussian family, on y or on its log."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE, REAL
from mglm.numerics import Array


class Gaussian(ExponentialFamily):
    """Mean μ and variance φ."""

    name = "gaussian"
    support = REAL
    mu_range = REAL
    default_link = "identity"
    parameters = {"dispersion": POSITIVE}
    exposure_law: Any = "average"
    variance_power = 0.0

    def variance(self, mu: Array) -> Array:
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y - mu) ** 2

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return -0.5 * (np.log(2 * np.pi * dispersion) + (y - mu) ** 2 / dispersion)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        if by == "mu":
            return (y - mu) / dispersion, -np.ones_like(mu) / dispersion
        square = (y - mu) ** 2 / dispersion
        return (square - 1) / (2 * dispersion), (0.5 - square) / dispersion**2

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
    response_link = "log"

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        log_y = np.log(y)
        return super().logpdf(log_y, mu, dispersion) - log_y

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        return super().logpdf_derivatives(by, np.log(y), mu, dispersion)

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return super().cdf(np.log(y), mu, dispersion)

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return super().sf(np.log(y), mu, dispersion)

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        return np.exp(super().quantile(p, mu, dispersion))

    def mean(self, mu: Array, dispersion: Any) -> Array:
        return np.exp(mu + dispersion / 2)
