"""The inverse Gaussian family."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ProperDispersion
from mglm.base.interval import POSITIVE
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum


class InverseGaussian(ProperDispersion):
    """Mean μ and variance φμ³."""

    name = "inverse_gaussian"
    support = POSITIVE
    exposure_law = "average"
    _variance_power = 3.0
    _heavier = "family='lognormal'"

    def variance(self, mu: Array) -> Array:
        return mu * mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return (y / mu - 1) ** 2 / y

    def _log_base(self, y: Array) -> Array:
        return -1.5 * np.log(y)

    def _convex_sum(self, y: Array, count: Array | None) -> float:
        return weighted_sum(0.5 / y, count)

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        z, reflected = _terms(y, mu, dispersion)
        return np.minimum(special.ndtr(z) + reflected, 1.0)

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        z, reflected = _terms(y, mu, dispersion)
        return np.maximum(special.ndtr(-z) - reflected, 0.0)

    def _draw(self, rng: np.random.Generator, mu: Array, dispersion: Any) -> Array:
        return rng.wald(mu, 1 / dispersion)


def _terms(y: Array, mu: Array, dispersion: Any) -> tuple[Array, Array]:
    root = np.sqrt(dispersion * y)
    z = (y / mu - 1) / root
    # The textbook exp(2/φμ)·Φ(−…) overflows; the scaled error function does not.
    return z, 0.5 * np.exp(-0.5 * z * z) * special.erfcx((y / mu + 1) / (root * np.sqrt(2)))
