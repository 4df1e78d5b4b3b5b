"""The inverse Gaussian family."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE
from mglm.numerics import Array


class InverseGaussian(ExponentialFamily):
    """The inverse Gaussian family, with the mean μ and variance φμ³."""

    name = "inverse_gaussian"
    support = POSITIVE
    parameters = {"dispersion": POSITIVE}
    exposure_law = "average"
    variance_power = 3.0

    def variance(self, mu: Array) -> Array:
        """Return the variance function V(μ) = μ³."""
        return mu * mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the inverse Gaussian's unit deviance, (y − μ)² / (μ²y)."""
        return (y / mu - 1) ** 2 / y

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the inverse Gaussian's log-density, −½ · (log(2πφy³) + deviance / φ), where φ is the dispersion."""
        log_normaliser = np.log(2 * np.pi * dispersion) + 3 * np.log(y)
        return -0.5 * (log_normaliser + InverseGaussian.deviance(self, y, mu) / dispersion)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of the inverse Gaussian's log-density by "mu" or by "dispersion".

        The log-density is −½ · (log(2πφy³) + deviance / φ), where φ is the dispersion.
        """
        if by == "mu":
            variance = dispersion * (mu * mu * mu)
            return (y - mu) / variance, (2 * mu - 3 * y) / (variance * mu)
        scaled_deviance = InverseGaussian.deviance(self, y, mu) / dispersion
        return (scaled_deviance - 1) / (2 * dispersion), (0.5 - scaled_deviance) / dispersion**2

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the inverse Gaussian's P(Y ≤ y) = Φ(z) + a reflected term, where z = (y/μ − 1) / √(φy)."""
        z, reflected_term = _cdf_terms(y, mu, dispersion)
        return np.minimum(special.ndtr(z) + reflected_term, 1.0)

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the inverse Gaussian's P(Y > y) = Φ(−z) − a reflected term, where z = (y/μ − 1) / √(φy)."""
        z, reflected_term = _cdf_terms(y, mu, dispersion)
        return np.maximum(special.ndtr(-z) - reflected_term, 0.0)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, dispersion: Any) -> Array:
        """Return an inverse Gaussian draw for each mean μ. NumPy calls it Wald's distribution, with λ = 1/φ."""
        return rng.wald(mu, 1 / dispersion)


def _cdf_terms(y: Array, mu: Array, dispersion: Any) -> tuple[Array, Array]:
    """Return z and the reflected term R of the inverse Gaussian's cdf, Φ(z) + R, at the mean μ and the dispersion φ.

    z = (y/μ − 1) / √(φy), and R = exp(2 / φμ) · Φ(−(y/μ + 1) / √(φy)). That exponential overflows for a small φμ, so R
    is taken through the scaled error function, erfcx(x) = exp(x²) · erfc(x).
    """
    root = np.sqrt(dispersion * y)
    z = (y / mu - 1) / root
    reflected_term = 0.5 * np.exp(-0.5 * z * z) * special.erfcx((y / mu + 1) / (root * np.sqrt(2)))
    return z, reflected_term
