"""The gamma family."""

from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import POSITIVE
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import stirling_gap, stirling_gap_derivatives

# With a tiny shape, low quantiles and draws underflow. Zero is outside the support, so they are raised to this.
_MIN_RESPONSE = 1e-300


class Gamma(ExponentialFamily):
    """The gamma family, with the mean μ and variance φμ². Its shape is 1/φ and its scale is φμ."""

    name = "gamma"
    support = POSITIVE
    parameters = {"dispersion": POSITIVE}
    exposure_law = "average"
    scale_family = True
    variance_power = 2.0

    def variance(self, mu: Array) -> Array:
        """Return the variance function V(μ) = μ²."""
        return mu * mu

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the gamma's unit deviance, 2 · (y/μ − 1 − log(y/μ))."""
        ratio = y / mu
        return 2 * (ratio - 1 - np.log(ratio))

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the gamma's log-density, a log a − a − log Γ(a) − log y − deviance / 2φ, at the shape a = 1/φ."""
        return stirling_gap(1 / dispersion) - np.log(y) - Gamma.deviance(self, y, mu) / (2 * dispersion)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of the gamma's log-density by "mu" or by "dispersion".

        In the shape a = 1/φ, the log-density is G(a) − a · deviance / 2 − log y, where G(a) = a log a − a − log Γ(a).
        The derivatives by the dispersion φ follow from da/dφ = −a².
        """
        if by == "mu":
            variance = dispersion * mu * mu
            return (y - mu) / variance, (mu - 2 * y) / (variance * mu)

        shape = 1 / dispersion
        g_first, g_second = stirling_gap_derivatives(shape)
        first = (Gamma.deviance(self, y, mu) / 2 - g_first) * shape**2
        second = g_second * (shape**2) ** 2 - 2 * shape * first
        return first, second

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return P(Y ≤ y) for the gamma with the shape 1/φ and the scale φμ, where φ is the dispersion."""
        return special.gammainc(1 / dispersion, y / (dispersion * mu))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return P(Y > y) for the gamma with the shape 1/φ and the scale φμ, where φ is the dispersion."""
        return special.gammaincc(1 / dispersion, y / (dispersion * mu))

    def quantile(self, p: Array, mu: Array, dispersion: Any) -> Array:
        """Return the p-quantile of the gamma with the shape 1/φ and the scale φμ. It is zero only at p = 0."""
        quantiles = special.gammaincinv(1 / dispersion, p) * dispersion * mu
        return np.maximum(quantiles, np.where(np.asarray(p) > 0, _MIN_RESPONSE, 0.0))

    def direct_draw(self, rng: np.random.Generator, mu: Array, /, dispersion: Any) -> Array:
        """Return a positive draw for each mean μ: a standard gamma of the shape 1/φ, times the scale φμ."""
        shapes = np.broadcast_to(1 / dispersion, mu.shape).ravel()
        draws = _draw_standard_gammas(rng, shapes).reshape(mu.shape) * dispersion * mu
        return np.maximum(draws, _MIN_RESPONSE)


@compiled
def gamma_trials(shape: Array, proposal_uniforms: Array, test_uniforms: Array) -> Array:
    """Return one trial of Marsaglia and Tsang's (2000) rejection method for each shape: a standard gamma, or NaN.

    With d = shape − 1/3 and a standard normal x, the proposal is d · v, where v = (1 + x / √(9d))³. It is accepted if a
    uniform is below exp(x²/2 + d · (1 − v + log v)). A rejected trial gives NaN.

    A shape below 1 is drawn as a gamma of shape + 1, times U^(1/shape) for a third uniform U. Given that a trial is
    accepted, the ratio of its test's uniform to the limit is uniform too, and serves as U.
    """
    is_small_shape = shape < 1
    d = np.where(is_small_shape, shape + 1, shape) - 1 / 3
    x = special.ndtri(proposal_uniforms)
    v = (1 + x / np.sqrt(9 * d)) ** 3
    with np.errstate(all="ignore"):
        # A negative v makes this NaN, and the trial is rejected.
        log_ratio_to_limit = np.log(1 - test_uniforms) - (x * x / 2 + d * (1 - v + np.log(v)))
        small_shape_factor = np.exp(np.where(is_small_shape, log_ratio_to_limit / shape, 0.0))
        return np.where(log_ratio_to_limit < 0, d * v * small_shape_factor, np.nan)


def _draw_standard_gammas(rng: np.random.Generator, shapes: Array) -> Array:
    """Return a draw from the gamma distribution of scale 1, for each of a vector of shapes.

    One quick trial of a rejection method is made for each, and about 19 in 20 succeed. NumPy's own method, which takes
    three times as long, draws the rest.
    """
    draws = gamma_trials(shapes, *rng.random((2, shapes.size)))
    rejected = np.flatnonzero(np.isnan(draws))
    draws[rejected] = rng.standard_gamma(shapes[rejected])
    return draws
