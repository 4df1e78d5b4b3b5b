"""The gamma family."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import stirling_gap, stirling_gap_derivatives


class Gamma(ExponentialFamily):
    """Mean μ and variance φμ²: shape 1/φ and scale φμ."""

    name = "gamma"
    support = POSITIVE
    parameters = {"dispersion": POSITIVE}
    exposure_law = "average"
    scale_family = True
    variance_power = 2.0

    def variance(self, mu: Array) -> Array:
        return mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return stirling_gap(1 / dispersion) - np.log(y) - Gamma.deviance(self, y, mu) / (2 * dispersion)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        if by == "mu":
            unit = dispersion * mu * mu
            return (y - mu) / unit, (mu - 2 * y) / (unit * mu)
        shape = 1 / dispersion
        slope, bend = stirling_gap_derivatives(shape)
        first = (Gamma.deviance(self, y, mu) / 2 - slope) * shape**2
        return first, bend * (shape**2) ** 2 - 2 * shape * first

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.gammainc(1 / dispersion, y / (dispersion * mu))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return special.gammaincc(1 / dispersion, y / (dispersion * mu))

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        # With a tiny shape the lower quantiles underflow, and zero is outside the support.
        return np.maximum(special.gammaincinv(1 / dispersion, p) * dispersion * mu, 1e-300 * (np.asarray(p) > 0))

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, dispersion: Any) -> Array:
        return np.maximum(
            _standard_gammas(rng, np.broadcast_to(1 / dispersion, mu.shape).ravel()).reshape(mu.shape)
            * dispersion
            * mu,
            1e-300,
        )


@compiled
def gamma_trials(shape: Array, first: Array, second: Array) -> Array:
    """One trial of Marsaglia and Tsang (2000) from two uniforms: a standard gamma, or NaN.

    A shape below one needs a third uniform. Given that a trial passes, its test's share of the limit is one.
    """
    d, x = np.where(shape < 1, shape + 1, shape) - 1 / 3, special.ndtri(first)
    v = (1 + x / np.sqrt(9 * d)) ** 3
    with np.errstate(all="ignore"):
        log_share = np.log(1 - second) - (x * x / 2 + d * (1 - v + np.log(v)))
        return np.where(log_share < 0, d * v * np.exp(np.where(shape < 1, log_share / shape, 0.0)), np.nan)


def _standard_gammas(rng: np.random.Generator, shape: Array) -> Array:
    """About 19 trials in 20 succeed. NumPy's own method, which takes three times as long, draws the rest."""
    values = gamma_trials(shape, *rng.random((2, shape.size)))
    failed = np.flatnonzero(np.isnan(values))
    values[failed] = rng.standard_gamma(shape[failed])
    return values
