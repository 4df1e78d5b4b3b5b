"""The Gaussian family, on y or on its log."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE, REAL
from mglm.numerics import Array


class Gaussian(ExponentialFamily):
    """The normal family, with the mean μ. Its variance is the dispersion φ."""

    name = "gaussian"
    support = REAL
    mu_range = REAL
    default_link = "identity"
    parameters = {"dispersion": POSITIVE}
    exposure_law: Any = "average"
    variance_power = 0.0

    def variance(self, mu: Array) -> Array:
        """Return the variance function V(μ) = 1."""
        return np.ones_like(mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the normal's unit deviance, which is the squared residual."""
        return (y - mu) ** 2

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the log-density of the normal whose mean is μ and whose variance is the dispersion."""
        return -0.5 * (np.log(2 * np.pi * dispersion) + (y - mu) ** 2 / dispersion)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of the normal log-density by "mu", or by "dispersion", its variance."""
        if by == "mu":
            return (y - mu) / dispersion, -np.ones_like(mu) / dispersion
        z_squared = (y - mu) ** 2 / dispersion
        return (z_squared - 1) / (2 * dispersion), (0.5 - z_squared) / dispersion**2

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return P(Y ≤ y) for the normal whose mean is μ and whose variance is the dispersion."""
        return special.ndtr((y - mu) / np.sqrt(dispersion))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return P(Y > y) for the normal whose mean is μ and whose variance is the dispersion."""
        return special.ndtr((mu - y) / np.sqrt(dispersion))

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        """Return the p-quantile of the normal whose mean is μ and whose variance is the dispersion."""
        return mu + np.sqrt(dispersion) * special.ndtri(p)


class Lognormal(Gaussian):
    """The lognormal family: log y is normal with the mean μ and the variance φ. So μ is not the mean of y."""

    name = "lognormal"
    support = POSITIVE
    exposure_law = None
    response_link = "log"

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the lognormal's log-density: the normal's at log y, plus the log of the Jacobian 1/y."""
        log_y = np.log(y)
        return super().logpdf(log_y, mu, dispersion) - log_y

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        """Return two derivatives of the lognormal's log-density by "mu" or "dispersion": the normal's, at log y."""
        return super().logpdf_derivatives(by, np.log(y), mu, dispersion)

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return P(Y ≤ y), where log Y is normal with the mean μ and the dispersion as its variance."""
        return super().cdf(np.log(y), mu, dispersion)

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return P(Y > y), where log Y is normal with the mean μ and the dispersion as its variance."""
        return super().sf(np.log(y), mu, dispersion)

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        """Return the p-quantile of Y, where log Y is normal with the mean μ and the dispersion as its variance."""
        return np.exp(super().quantile(p, mu, dispersion))

    def mean(self, mu: Array, dispersion: Any) -> Array:
        """Return E[Y] = exp(μ + φ/2), where log Y is normal with the mean μ and the variance φ."""
        return np.exp(mu + dispersion / 2)
