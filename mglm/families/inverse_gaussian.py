"""The inverse Gaussian family."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE
from mglm.numerics import Array


class InverseGaussian(ExponentialFamily):
    """Mean μ and variance φμ³."""

    name = "inverse_gaussian"
    support = POSITIVE
    parameters = {"dispersion": POSITIVE}
    exposure_law = "average"
    variance_power = 3.0

    def variance(self, mu: Array) -> Array:
        return mu * mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y / mu - 1) ** 2 / y

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return -0.5 * (
            np.log(2 * np.pi * dispersion) + 3 * np.log(y) + InverseGaussian.deviance(self, y, mu) / dispersion
        )

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        if by == "mu":
            unit = dispersion * (mu * mu * mu)
            return (y - mu) / unit, (2 * mu - 3 * y) / (unit * mu)
        scaled = InverseGaussian.deviance(self, y, mu) / dispersion
        return (scaled - 1) / (2 * dispersion), (0.5 - scaled) / dispersion**2

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        z, reflected = _terms(y, mu, dispersion)
        return np.minimum(special.ndtr(z) + reflected, 1.0)

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        z, reflected = _terms(y, mu, dispersion)
        return np.maximum(special.ndtr(-z) - reflected, 0.0)

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, dispersion: Any) -> Array:
        return rng.wald(mu, 1 / dispersion)


def _terms(y: Array, mu: Array, dispersion: Any) -> tuple[Array, Array]:
    root = np.sqrt(dispersion * y)
    z = (y / mu - 1) / root
    # The textbook exp(2/φμ)·Φ(−…) overflows; the scaled error function does not.
    return z, 0.5 * np.exp(-0.5 * z * z) * special.erfcx((y / mu + 1) / (root * np.sqrt(2)))
