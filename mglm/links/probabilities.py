"""Links for a mean μ that is a probability: each takes the whole line of η onto the unit interval."""

import numpy as np
from scipy import special

from mglm.base.link import Link
from mglm.numerics import Array
from mglm.numerics.special import log_probability_from_hazard, softplus

# An exponent is kept below this, so that its exponential does not overflow.
_MAX_EXPONENT = 700


class Logit(Link):
    """The logit link: μ = 1 / (1 + exp −η)."""

    name = "logit"

    def link(self, mu: Array) -> Array:
        """Return η = log(μ / (1 − μ))."""
        return special.logit(mu)

    def inverse(self, eta: Array) -> Array:
        """Return μ = 1 / (1 + exp −η)."""
        return 1 / (1 + np.exp(np.minimum(-eta, _MAX_EXPONENT)))

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη = μ(1 − μ) for the logit. It is even in η, so it is taken at −|η|, where nothing overflows."""
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Return log μ = −log(1 + exp −η) and log(1 − μ) = −log(1 + exp η), with their digits kept at any η."""
        shared_term = softplus(-np.abs(eta))
        return np.minimum(eta, 0) - shared_term, np.minimum(-eta, 0) - shared_term

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the derivatives by η of `logs`, which are log μ and log(1 − μ): for the logit, 1 − μ and −μ."""
        log_mu, log_complement = logs
        return np.exp(log_complement), -np.exp(log_mu)


class Probit(Link):
    """The probit link: μ = Φ(η)."""

    name = "probit"

    def link(self, mu: Array) -> Array:
        """Return η = Φ⁻¹(μ)."""
        return special.ndtri(mu)

    def inverse(self, eta: Array) -> Array:
        """Return μ = Φ(η)."""
        return special.ndtr(eta)

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη = φ(η), the standard normal density."""
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Return log μ and log(1 − μ) for μ = Φ(η). Both come from the smaller of the two, which keeps its digits."""
        log_smaller = special.log_ndtr(-np.abs(eta))
        log_larger = np.log1p(-np.exp(log_smaller))
        is_below_half = eta < 0
        return np.where(is_below_half, log_smaller, log_larger), np.where(is_below_half, log_larger, log_smaller)

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the derivatives by η of `logs`, which are log μ and log(1 − μ): φ(η) / μ and −φ(η) / (1 − μ)."""
        log_mu, log_complement = logs
        log_density = -0.5 * (eta**2 + np.log(2 * np.pi))
        return np.exp(log_density - log_mu), -np.exp(log_density - log_complement)


class Cloglog(Link):
    """The complementary log-log link: μ = 1 − exp(−exp η), the probability of a claim at a Poisson rate of exp η."""

    name = "cloglog"

    def link(self, mu: Array) -> Array:
        """Return η = log(−log(1 − μ))."""
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Array) -> Array:
        """Return μ = 1 − exp(−exp η)."""
        return -np.expm1(-_poisson_rate(eta))

    def inverse_derivative(self, eta: Array) -> Array:
        """Return dμ/dη = exp(η − exp η)."""
        return np.exp(eta - _poisson_rate(eta))

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        """Return log μ = log(1 − exp(−exp η)) and log(1 − μ) = −exp η, with their digits kept at any η."""
        return log_probability_from_hazard(np.minimum(eta, _MAX_EXPONENT)), -_poisson_rate(eta)

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return the derivatives by η of `logs`, which are log μ and log(1 − μ), for μ = 1 − exp(−exp η).

        The first is exp η · (1 − μ) / μ. The second is −exp η, which is log(1 − μ) itself.
        """
        log_mu, log_complement = logs
        return np.exp(eta + log_complement - log_mu), log_complement


def _poisson_rate(eta: Array) -> Array:
    """Return the rate exp η, capped so that it stays finite."""
    return np.exp(np.minimum(eta, _MAX_EXPONENT))
