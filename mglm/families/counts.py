"""The families for counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import Chances, ExponentialFamily
from mglm.base.interval import NON_NEGATIVE, UNIT
from mglm.numerics import Array
from mglm.numerics.special import log_factorial, xlogy


class Poisson(ExponentialFamily):
    """Mean and variance μ."""

    name = "poisson"
    support = NON_NEGATIVE
    discrete = True
    exposure_law = "rate"
    _variance_power = 1.0
    _heavier = _heavier_for_totals = "family='negative_binomial'"

    def variance(self, mu: Array) -> Array:
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (xlogy(y, y / mu) - y + mu)

    def _kernel(self, y: Array, mu: Array) -> Array:
        return xlogy(y, mu) - mu

    def logpdf(self, y: Array, mu: Array) -> Array:
        return xlogy(y, mu) - mu - log_factorial(y)

    def cdf(self, y: Array, mu: Array) -> Array:
        return special.gammaincc(np.floor(y) + 1, mu)

    def sf(self, y: Array, mu: Array) -> Array:
        return special.gammainc(np.floor(y) + 1, mu)


class NegativeBinomial(ExponentialFamily):
    """Mean μ and variance μ + φμ². At φ = 0 it is the Poisson."""

    name = "negative_binomial"
    support = NON_NEGATIVE
    parameters = {"dispersion": NON_NEGATIVE}
    discrete = True
    exposure_law = "rate"
    _limits = {("dispersion", 0.0): "the Poisson limit, as the counts vary no more than a Poisson's"}

    def start(self) -> Mapping[str, float]:
        return {"dispersion": 0.3}

    def variance(self, mu: Array, dispersion: float) -> Array:
        return mu * (1 + dispersion * mu)

    def deviance(self, y: Array, mu: Array, dispersion: float) -> Array:
        return 2 * (self._kernel(y, y, dispersion) - self._kernel(y, mu, dispersion))

    def _kernel(self, y: Array, mu: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return xlogy(y, mu) - mu
        return xlogy(y, mu) - (y + 1 / dispersion) * np.log1p(dispersion * mu)

    def logpdf(self, y: Array, mu: Array, dispersion: float) -> Array:
        return self._kernel(y, mu, dispersion) + _log_rising(np.asarray(y), dispersion) - log_factorial(y)

    def cdf(self, y: Array, mu: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return Poisson().cdf(y, mu)
        odds = dispersion * mu
        if dispersion < 1e-4:
            return special.betaincc(np.floor(y) + 1, 1 / dispersion, odds / (1 + odds))
        return special.betainc(1 / dispersion, np.floor(y) + 1, 1 / (1 + odds))

    def sf(self, y: Array, mu: Array, dispersion: float) -> Array:
        if dispersion == 0:
            return Poisson().sf(y, mu)
        return special.betainc(np.floor(y) + 1, 1 / dispersion, dispersion * mu / (1 + dispersion * mu))


def _log_rising(y: Array, dispersion: float) -> Array:
    """Σ log(1 + kφ) over k < y. As a difference of log-gammas it would cancel near the Poisson limit."""
    top = y.max(initial=0)
    if top < 100_000:
        sums = np.concatenate([[0.0], np.cumsum(np.log1p(dispersion * np.arange(top)))])
        return sums.take(y.astype(np.intp))
    if dispersion == 0:
        return np.zeros_like(y)
    count = np.maximum(y, 1)
    return special.gammaln(count) - special.betaln(count, 1 / dispersion) + count * np.log(dispersion)


class Binomial(Chances):
    """Successes in a number of trials, each with probability μ. Without exposure there is one trial."""

    name = "binomial"
    support = NON_NEGATIVE
    discrete = True
    mu_range = UNIT
    default_link = "logit"
    exposure_law = "trials"
    _heavier = _heavier_for_totals = "family='negative_binomial', if successes are a small share of the trials"

    def variance(self, mu: Array) -> Array:
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def mean(self, mu: Array, trials: Any = 1.0) -> Array:
        return mu * trials

    def logpdf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        return self._logpdf_of_chances(y, (np.log(np.maximum(mu, 5e-324)), np.log1p(-mu)), trials)

    def _logpdf_of_chances(self, y: Array, log_chances: tuple[Array, Array], trials: Any = 1.0) -> Array:
        failures = np.maximum(trials - y, 0)
        ways = log_factorial(trials) - log_factorial(y) - log_factorial(failures)
        return np.where(y <= trials, ways + y * log_chances[0] + failures * log_chances[1], -np.inf)

    def cdf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        y = np.floor(y)
        return np.where(y < trials, special.betainc(np.maximum(trials - y, 1), y + 1, 1 - mu), 1.0)

    def sf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        y = np.floor(y)
        return np.where(y < trials, special.betainc(y + 1, np.maximum(trials - y, 1), mu), 0.0)
