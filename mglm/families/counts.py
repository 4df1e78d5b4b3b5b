"""The families for counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import NON_NEGATIVE, UNIT
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import elementwise, log_factorial, log_ratio_derivatives, log_ways, stirling_gap, xlogy

# A dispersion that gives the Poisson to the last digit, and whose inverse is finite.
_POISSON = 1e-30
# Beyond so many terms, the Euler–Maclaurin formula's first corrections leave an error below 1e-9 of a sum.
_SUMMED = 32


@elementwise
def poisson_deviance(y: Array, mu: Array) -> Array:
    return 2 * (xlogy(y, y / mu) - y + mu)


class Poisson(ExponentialFamily):
    """Mean and variance μ."""

    name = "poisson"
    support = NON_NEGATIVE
    discrete = True
    exposure_law = "rate"
    variance_power = 1.0

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return poisson_deviance(y, mu)

    def logpdf(self, y: Array, mu: Array) -> Array:
        return xlogy(y, mu) - mu - log_factorial(y)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /) -> tuple[Array, Array]:
        return y / mu - 1, -y / mu**2

    def cdf(self, y: Array, mu: Array) -> Array:
        return special.gammaincc(np.floor(y) + 1, mu)

    def sf(self, y: Array, mu: Array) -> Array:
        return special.gammainc(np.floor(y) + 1, mu)


class QuasiPoisson(ExponentialFamily):
    """Mean μ and a variance in proportion to it, for any y ≥ 0. Nothing more is assumed, so there is no likelihood."""

    name = "quasipoisson"
    support = NON_NEGATIVE
    zero_mass = True
    exposure_law = "rate"
    has_likelihood = False
    variance_power = 1.0

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return poisson_deviance(y, mu)

    def logpdf(self, y: Array, mu: Array) -> Array:
        return np.full(np.broadcast(y, mu).shape, np.nan)

    def cdf(self, y: Array, mu: Array) -> Array:
        return self.logpdf(y, mu)


class NegativeBinomial(ExponentialFamily):
    """Mean μ and variance μ + φμ². At φ = 0 it is the Poisson."""

    name = "negative_binomial"
    support = NON_NEGATIVE
    parameters = {"dispersion": NON_NEGATIVE}
    discrete = True
    exposure_law = "rate"

    def start(self) -> Mapping[str, float]:
        return {"dispersion": 0.3}

    def variance(self, mu: Array, dispersion: Any) -> Array:
        return mu * (1 + dispersion * mu)

    def deviance(self, y: Array, mu: Array, dispersion: Any) -> Array:
        return 2 * (xlogy(y, y / mu) - _spread_log(y, (y - mu) / (1 + dispersion * mu), dispersion))

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        plain = np.ndim(y) == 1 and np.shape(y) == np.shape(mu) and not np.ndim(dispersion)
        terms = negative_binomial_terms if plain else _terms_with_mu
        return (
            terms(y, mu, np.maximum(dispersion, _POISSON)) + _log_rising(np.asarray(y), dispersion) - log_factorial(y)
        )

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        share = 1 / (1 + dispersion * mu)
        if by == "mu":
            return (y / mu - 1) * share, (1 + dispersion * y) * dispersion * share**2 - y / mu**2
        (slope, bend), (rise, turn) = log_ratio_derivatives(dispersion * mu), _rising_derivatives(y, dispersion)
        return rise - y * mu * share - mu**2 * slope, turn + y * (mu * share) ** 2 - mu**3 * bend

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        dispersion = np.maximum(dispersion, _POISSON)
        odds = dispersion * mu
        if np.min(dispersion, initial=1) < 1e-4:
            return special.betaincc(np.floor(y) + 1, 1 / dispersion, odds / (1 + odds))
        return special.betainc(1 / dispersion, np.floor(y) + 1, 1 / (1 + odds))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        dispersion = np.maximum(dispersion, _POISSON)
        return special.betainc(np.floor(y) + 1, 1 / dispersion, dispersion * mu / (1 + dispersion * mu))


def _terms_with_mu(y: Array, mu: Array, dispersion: Any) -> Array:
    return xlogy(y, mu) - _spread_log(y, mu, dispersion)


@compiled
def negative_binomial_terms(y: Array, mu: Array, dispersion: float) -> Array:
    return _terms_with_mu(y, mu, dispersion)


def _spread_log(y: Array, x: Array, dispersion: Any) -> Array:
    """(y + 1/φ) log(1 + φx), which is x at φ = 0."""
    dispersion = np.maximum(dispersion, _POISSON)
    return (y + 1 / dispersion) * np.log1p(dispersion * x)


def _log_rising(y: Array, dispersion: Any) -> Array:
    """Σ log(1 + kφ) over k < y. As a difference of log-gammas it would cancel near the Poisson limit."""
    top = y.max(initial=0)
    if top < 100_000 and not np.ndim(dispersion):
        sums = np.concatenate([[0.0], np.cumsum(np.log1p(dispersion * np.arange(top)))])
        return sums.take(y.astype(np.intp))
    y, dispersion = np.broadcast_arrays(y, np.maximum(dispersion, _POISSON))
    result, several = np.zeros(y.shape), y > 1
    count, shape = y[several], 1 / dispersion[several]
    ratio = count / shape
    gap = stirling_gap(shape) - stirling_gap(shape + count)
    result[several] = gap + (shape + count) * np.log1p(ratio) - count
    return result


def _rising_derivatives(y: Array, dispersion: Any) -> tuple[Array, Array]:
    """Those of `_log_rising`: the sums of k/(1 + kφ), and of minus its square.

    The first terms are added up, and the rest come from the Euler–Maclaurin formula.
    """
    y, dispersion = np.broadcast_arrays(y, dispersion)
    first, second, rows = np.zeros(y.shape), np.zeros(y.shape), y > 1
    for k in range(1, int(min(y.max(initial=0), _SUMMED))):
        term = np.where(y[rows] > k, k / (1 + k * dispersion[rows]), 0.0)
        first[rows] += term
        second[rows] -= term**2
    rows = y > _SUMMED
    for end, sign in ((y[rows], 1), (_SUMMED, -1)):
        phi = dispersion[rows]
        share, (slope, bend) = 1 / (1 + end * phi), log_ratio_derivatives(end * phi)
        term = end * share
        first[rows] += sign * (end**2 * (share + slope) - term / 2 + share**2 / 12 - phi**2 * share**4 / 120)
        rest = term * share**2 / 6 + phi * share**4 * (2 * share - 1) / 60
        second[rows] += sign * (end**3 * (bend - share**2) + term**2 / 2 - rest)
    return first, second


class Binomial(ExponentialFamily):
    """Successes in a number of trials, each with probability μ. Without exposure there is one trial."""

    name = "binomial"
    support = NON_NEGATIVE
    discrete = True
    mu_range = UNIT
    default_link = "logit"
    exposure_law = "trials"

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def mean(self, mu: Array, trials: Any = 1.0) -> Array:
        return mu * trials

    def logpdf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        failures, ways = np.maximum(trials - y, 0), log_ways(y, trials)
        return np.where(y <= trials, ways + xlogy(y, mu) + special.xlog1py(failures, -mu), -np.inf)

    def cdf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        y = np.floor(y)
        return np.where(y < trials, special.betainc(np.maximum(trials - y, 1), y + 1, 1 - mu), 1.0)

    def sf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        y = np.floor(y)
        return np.where(y < trials, special.betainc(y + 1, np.maximum(trials - y, 1), mu), 0.0)
