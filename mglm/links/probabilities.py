"""Links onto the unit interval."""

import numpy as np
from scipy import special

from mglm.base.link import Link
from mglm.numerics import Array
from mglm.numerics.special import log_chance, softplus


class Logit(Link):
    """μ = 1 / (1 + exp −η)."""

    name = "logit"

    def link(self, mu: Array) -> Array:
        return special.logit(mu)

    def inverse(self, eta: Array) -> Array:
        return 1 / (1 + np.exp(np.minimum(-eta, 700)))

    def inverse_derivative(self, eta: Array) -> Array:
        tail = np.exp(-np.abs(eta))
        return tail / (1 + tail) ** 2

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        shared = softplus(-np.abs(eta))
        return np.minimum(eta, 0) - shared, np.minimum(-eta, 0) - shared

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.exp(logs[1]), -np.exp(logs[0])


class Probit(Link):
    """μ = Φ(η)."""

    name = "probit"

    def link(self, mu: Array) -> Array:
        return special.ndtri(mu)

    def inverse(self, eta: Array) -> Array:
        return special.ndtr(eta)

    def inverse_derivative(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta**2) / np.sqrt(2 * np.pi)

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        smaller = special.log_ndtr(-np.abs(eta))
        larger = np.log1p(-np.exp(smaller))
        return np.where(eta < 0, smaller, larger), np.where(eta < 0, larger, smaller)

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        log_slope = -0.5 * (eta**2 + np.log(2 * np.pi))
        return np.exp(log_slope - logs[0]), -np.exp(log_slope - logs[1])


class Cloglog(Link):
    """μ = 1 − exp(−exp η): the chance of at least one claim, at a Poisson rate of exp η."""

    name = "cloglog"

    def link(self, mu: Array) -> Array:
        return np.log(-np.log1p(-mu))

    def inverse(self, eta: Array) -> Array:
        return -np.expm1(-_rate(eta))

    def inverse_derivative(self, eta: Array) -> Array:
        return np.exp(eta - _rate(eta))

    def log_probabilities(self, eta: Array) -> tuple[Array, Array]:
        return log_chance(np.minimum(eta, 700)), -_rate(eta)

    def log_probability_slopes(self, eta: Array, logs: tuple[Array, Array]) -> tuple[Array, Array]:
        return np.exp(eta + logs[1] - logs[0]), logs[1]


def _rate(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 700))
