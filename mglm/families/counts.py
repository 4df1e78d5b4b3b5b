"""The families for counts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily
from mglm.base.interval import NON_NEGATIVE, UNIT
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.special import (
    compiled_elementwise,
    log1p_over_x_derivatives,
    log_binomial_coefficient,
    log_factorial,
    stirling_gap,
    xlogy,
)

# A negative binomial's dispersion that gives the Poisson to the last digit, and whose inverse is finite.
POISSON_DISPERSION = 1e-30
# Below this dispersion φ, the argument 1 / (1 + φμ) of the negative binomial's cdf loses the digits of φμ.
_SMALL_DISPERSION = 1e-4
# A running sum over all counts is tabulated only up to this count, which bounds the size of the table.
_MAX_TABULATED_COUNT = 100_000
# Beyond so many terms, the Euler–Maclaurin formula's first corrections leave an error below 1e-9 of a sum.
_N_SUMMED_TERMS = 32


@compiled_elementwise
def poisson_deviance(y: Array, mu: Array) -> Array:
    """Return the Poisson's unit deviance, 2 · (y log(y/μ) − y + μ)."""
    return 2 * (xlogy(y, y / mu) - y + mu)


class Poisson(ExponentialFamily):
    """The Poisson family, with the mean and variance μ."""

    name = "poisson"
    support = NON_NEGATIVE
    discrete = True
    exposure_law = "rate"
    variance_power = 1.0

    def variance(self, mu: Array) -> Array:
        """Return the variance function V(μ) = μ."""
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the unit deviance, 2 · (y log(y/μ) − y + μ)."""
        return poisson_deviance(y, mu)

    def logpdf(self, y: Array, mu: Array) -> Array:
        """Return the Poisson's log P(Y = y) = y log μ − μ − log y!."""
        return xlogy(y, mu) - mu - log_factorial(y)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /) -> tuple[Array, Array]:
        """Return the first two derivatives of the Poisson's log P(Y = y) by μ. `by` can only be "mu" here."""
        return y / mu - 1, -y / mu**2

    def cdf(self, y: Array, mu: Array) -> Array:
        """Return the Poisson's P(Y ≤ y), which is P(G > μ) for a standard gamma G with the shape ⌊y⌋ + 1."""
        return special.gammaincc(np.floor(y) + 1, mu)

    def sf(self, y: Array, mu: Array) -> Array:
        """Return the Poisson's P(Y > y), which is P(G ≤ μ) for a standard gamma G with the shape ⌊y⌋ + 1."""
        return special.gammainc(np.floor(y) + 1, mu)


class QuasiPoisson(ExponentialFamily):
    """The quasi-Poisson family, with the mean μ and a variance in proportion to it, for any y ≥ 0.

    Nothing more is assumed, so there is no likelihood.
    """

    name = "quasipoisson"
    support = NON_NEGATIVE
    zero_mass = True
    exposure_law = "rate"
    has_likelihood = False
    variance_power = 1.0

    def variance(self, mu: Array) -> Array:
        """Return the variance function V(μ) = μ."""
        return mu

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the Poisson's unit deviance, 2 · (y log(y/μ) − y + μ), which needs only the variance function."""
        return poisson_deviance(y, mu)

    def logpdf(self, y: Array, mu: Array) -> Array:
        """Return NaN for every response, since a quasi-likelihood defines no distribution."""
        return np.full(np.broadcast(y, mu).shape, np.nan)

    def cdf(self, y: Array, mu: Array) -> Array:
        """Return NaN for every response, as `logpdf` does, since a quasi-likelihood defines no distribution."""
        return self.logpdf(y, mu)


class NegativeBinomial(ExponentialFamily):
    """The negative binomial family, with the mean μ and variance μ + φμ². At the dispersion φ = 0 it is the Poisson."""

    name = "negative_binomial"
    support = NON_NEGATIVE
    parameters = {"dispersion": NON_NEGATIVE}
    discrete = True
    exposure_law = "rate"

    def start(self) -> Mapping[str, float]:
        """Return the dispersion at which the search for its estimate begins."""
        return {"dispersion": 0.3}

    def variance(self, mu: Array, dispersion: Any) -> Array:
        """Return the variance μ + φμ², where φ is the dispersion."""
        return mu * (1 + dispersion * mu)

    def deviance(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the negative binomial's unit deviance, 2 · (y log(y/μ) − (y + 1/φ) · log((1 + φy) / (1 + φμ)))."""
        # The ratio in the second log is 1 + φx, for this x.
        x = (y - mu) / (1 + dispersion * mu)
        return 2 * (xlogy(y, y / mu) - _dispersed_log_term(y, x, dispersion))

    def logpdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the negative binomial's log P(Y = y), in a form that keeps its digits as the dispersion φ nears zero.

        It is y log μ − (y + 1/φ) · log(1 + φμ) + Σ log(1 + kφ) − log y!, where the sum is over k = 0, …, y − 1.
        """
        suits_kernel = np.ndim(y) == 1 and np.shape(y) == np.shape(mu) and not np.ndim(dispersion)
        terms_with_mu = negative_binomial_terms if suits_kernel else _terms_with_mu
        return (
            terms_with_mu(y, mu, np.maximum(dispersion, POISSON_DISPERSION))
            + _log_rising_product(np.asarray(y), dispersion)
            - log_factorial(y)
        )

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, dispersion: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of the negative binomial's log P(Y = y) by "mu" or by "dispersion".

        The terms that have the dispersion φ are written as Σ log(1 + kφ) − y log(1 + φμ) − μ · g(φμ). The sum is over
        k < y, and g(x) = log(1 + x) / x. In that form the derivatives hold at φ = 0 too.
        """
        mean_over_variance = 1 / (1 + dispersion * mu)
        if by == "mu":
            first = (y / mu - 1) * mean_over_variance
            second = (1 + dispersion * y) * dispersion * mean_over_variance**2 - y / mu**2
            return first, second

        g_first, g_second = log1p_over_x_derivatives(dispersion * mu)
        sum_first, sum_second = _log_rising_product_derivatives(y, dispersion)
        first = sum_first - y * mu * mean_over_variance - mu**2 * g_first
        second = sum_second + y * (mu * mean_over_variance) ** 2 - mu**3 * g_second
        return first, second

    def cdf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the negative binomial's P(Y ≤ y): the cdf of a Beta(1/φ, ⌊y⌋ + 1) at 1 / (1 + φμ).

        Near the Poisson that argument rounds towards 1, so the upper tail of the mirrored beta is taken instead.
        """
        dispersion = np.maximum(dispersion, POISSON_DISPERSION)
        odds = dispersion * mu
        if np.min(dispersion, initial=1) < _SMALL_DISPERSION:
            return special.betaincc(np.floor(y) + 1, 1 / dispersion, odds / (1 + odds))
        return special.betainc(1 / dispersion, np.floor(y) + 1, 1 / (1 + odds))

    def sf(self, y: Array, mu: Array, dispersion: Any) -> Array:
        """Return the negative binomial's P(Y > y): the cdf of a Beta(⌊y⌋ + 1, 1/φ) at φμ / (1 + φμ)."""
        dispersion = np.maximum(dispersion, POISSON_DISPERSION)
        odds = dispersion * mu
        return special.betainc(np.floor(y) + 1, 1 / dispersion, odds / (1 + odds))


def _terms_with_mu(y: Array, mu: Array, dispersion: Any) -> Array:
    """Return y log μ − (y + 1/φ) · log(1 + φμ): the terms of a negative binomial's log-probability that have μ."""
    return xlogy(y, mu) - _dispersed_log_term(y, mu, dispersion)


@compiled
def negative_binomial_terms(y: Array, mu: Array, dispersion: float) -> Array:
    """Return y log μ − (y + 1/φ) · log(1 + φμ): the terms of a negative binomial's log-probability that have μ.

    This is the case that has a compiled kernel: y and μ are vectors of one length, and the dispersion φ is one number.
    """
    return _terms_with_mu(y, mu, dispersion)


def _dispersed_log_term(y: Array, x: Array, dispersion: Any) -> Array:
    """Return (y + 1/φ) · log(1 + φx), for a negative binomial's count y and dispersion φ. At φ = 0 it is x.

    The log-probability has this term at x = μ, and the deviance has it at x = (y − μ) / (1 + φμ).
    """
    dispersion = np.maximum(dispersion, POISSON_DISPERSION)
    return (y + 1 / dispersion) * np.log1p(dispersion * x)


def _log_rising_product(y: Array, dispersion: Any) -> Array:
    """Return Σ log(1 + kφ) over k = 0, …, y − 1, for a negative binomial's counts y and dispersion φ.

    With r = 1/φ, it equals log Γ(r + y) − log Γ(r) − y log r, but those terms cancel near the Poisson limit. So one φ
    and moderate counts take a running sum. Otherwise it is G(r) − G(r + y) + (r + y) · log(1 + y/r) − y, where
    G(a) = a log a − a − log Γ(a) stays small.
    """
    max_count = y.max(initial=0)
    if max_count < _MAX_TABULATED_COUNT and not np.ndim(dispersion):
        running_sums = np.cumsum(np.log1p(dispersion * np.arange(max_count)))
        return np.concatenate([[0.0], running_sums]).take(y.astype(np.intp))

    y, dispersion = np.broadcast_arrays(y, np.maximum(dispersion, POISSON_DISPERSION))
    # The sum is zero for a count of 0 or 1.
    sums = np.zeros(y.shape)
    has_terms = y > 1
    counts = y[has_terms]
    r = 1 / dispersion[has_terms]
    g_difference = stirling_gap(r) - stirling_gap(r + counts)
    sums[has_terms] = g_difference + (r + counts) * np.log1p(counts / r) - counts
    return sums


def _log_rising_product_derivatives(y: Array, dispersion: Any) -> tuple[Array, Array]:
    """Return the first two derivatives by the dispersion φ of Σ log(1 + kφ), over k = 0, …, y − 1.

    They are Σ f(k) and −Σ f(k)², where f(k) = k / (1 + kφ). One φ and moderate counts take running sums. Otherwise the
    first terms are added up one by one, and the rest come from the Euler–Maclaurin formula.
    """
    max_count = np.max(y, initial=0)
    if max_count < _MAX_TABULATED_COUNT and not np.ndim(dispersion):
        earlier_counts = np.arange(max_count)
        terms = np.concatenate([[0.0], earlier_counts / (1 + earlier_counts * dispersion)])
        counts = np.asarray(y).astype(np.intp)
        return np.cumsum(terms).take(counts), -np.cumsum(terms**2).take(counts)

    y, dispersion = np.broadcast_arrays(y, dispersion)
    first = np.zeros(y.shape)
    second = np.zeros(y.shape)

    has_terms = y > 1
    for k in range(1, int(min(y.max(initial=0), _N_SUMMED_TERMS))):
        f = np.where(y[has_terms] > k, k / (1 + k * dispersion[has_terms]), 0.0)
        first[has_terms] += f
        second[has_terms] -= f**2

    has_more_terms = y > _N_SUMMED_TERMS
    for limit, sign in ((y[has_more_terms], 1), (_N_SUMMED_TERMS, -1)):
        first_at_limit, second_at_limit = _euler_maclaurin_primitives(limit, dispersion[has_more_terms])
        first[has_more_terms] += sign * first_at_limit
        second[has_more_terms] += sign * second_at_limit
    return first, second


def _euler_maclaurin_primitives(n: Array | int, phi: Array) -> tuple[Array, Array]:
    """Return S(n) and dS(n)/dφ, where S(b) − S(a) approximates the sum of f(k) = k / (1 + kφ) over k = a, …, b − 1.

    By the Euler–Maclaurin formula, S(n) = ∫₀ⁿ f − f(n)/2 + f′(n)/12 − f‴(n)/720. With s = 1 / (1 + nφ), f′ = s² and
    f‴ = 6φ²s⁴. The integral is n² · (s + g′(nφ)), where g(x) = log(1 + x) / x, and that form holds at φ = 0 too.
    """
    s = 1 / (1 + n * phi)
    f = n * s
    g_first, g_second = log1p_over_x_derivatives(n * phi)

    integral = n**2 * (s + g_first)
    primitive = integral - f / 2 + s**2 / 12 - phi**2 * s**4 / 120

    integral_by_phi = n**3 * (g_second - s**2)
    minus_corrections_by_phi = f * s**2 / 6 + phi * s**4 * (2 * s - 1) / 60
    return primitive, integral_by_phi + f**2 / 2 - minus_corrections_by_phi


class Binomial(ExponentialFamily):
    """The binomial family: the successes in a number of trials, each with the probability μ.

    The exposure is the number of trials. Without exposure there is one trial.
    """

    name = "binomial"
    support = NON_NEGATIVE
    discrete = True
    mu_range = UNIT
    default_link = "logit"
    exposure_law = "trials"

    def variance(self, mu: Array) -> Array:
        """Return the variance of one trial, μ(1 − μ)."""
        return mu * (1 - mu)

    def deviance(self, y: Array, mu: Array) -> Array:
        """Return the binomial's unit deviance for one trial. Here y is the proportion of successes, not their count."""
        return 2 * (xlogy(y, y / mu) + xlogy(1 - y, (1 - y) / (1 - mu)))

    def mean(self, mu: Array, trials: Any = 1.0) -> Array:
        """Return the expected number of successes, where μ is the probability of success in one trial."""
        return mu * trials

    def logpdf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        """Return the log-probability of y successes in n trials: log C(n, y) + y log μ + (n − y) · log(1 − μ)."""
        failures = np.maximum(trials - y, 0)
        log_probabilities = log_binomial_coefficient(y, trials) + xlogy(y, mu) + special.xlog1py(failures, -mu)
        return np.where(y <= trials, log_probabilities, -np.inf)

    def cdf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        """Return the binomial's P(Y ≤ y) in n trials: the cdf of a Beta(n − y, y + 1) at 1 − μ, or 1 from y = n on."""
        y = np.floor(y)
        failures = np.maximum(trials - y, 1)
        return np.where(y < trials, special.betainc(failures, y + 1, 1 - mu), 1.0)

    def sf(self, y: Array, mu: Array, trials: Any = 1.0) -> Array:
        """Return the binomial's P(Y > y) in n trials: the cdf of a Beta(y + 1, n − y) at μ, or 0 from y = n on."""
        y = np.floor(y)
        failures = np.maximum(trials - y, 1)
        return np.where(y < trials, special.betainc(y + 1, failures, mu), 0.0)
