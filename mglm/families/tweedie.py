"""The Tweedie family with a power between 1 and 2: the total of a Poisson number of gamma claims.

Its density and cdf are series over the number j of claims. They are written in the Poisson rate λ, the shape α of a
claim, and the response x in units of a claim's scale. With z = λx^α, the density at y > 0 is

    exp(−λ − x) / y · Σ zʲ / (j! · Γ(jα)), over j = 1, 2, …
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mglm.base import generic
from mglm.base.family import ExponentialFamily
from mglm.base.interval import NON_NEGATIVE, POSITIVE, Interval
from mglm.kernels import compiled
from mglm.numerics import Array
from mglm.numerics.quadrature import solve_increasing
from mglm.numerics.special import log_sum_exp, select_rows, stirling_gap_derivatives

# The log of the count at which a series peaks is kept below this, so that floats still hold whole counts exactly.
_MAX_LOG_PEAK = 34
# A series takes at least so many terms to a standard deviation of its bell. The trapezoid rule is then exact to
# rounding.
_TERMS_PER_SD = 1.5
# A series runs so many standard deviations to each side of its peak, where a normal bell has fallen to 2e-16.
_HALF_WIDTH_IN_SDS = 8.5
# At a small peak the bell is skewed, and runs further to the right. So many squares of its relative width are added.
_SKEW_ALLOWANCE = 14
# The numbers of terms go up in steps of this size, so that many rows have the same number and share one array.
_TERMS_STEP = 4
# About so many terms are worked out together, over all rows, which bounds the memory.
_TERMS_AT_ONCE = 50_000
# An infinite response is replaced by this, so that its series has a finite log z.
_MAX_SCALED_RESPONSE = 1e300
# The squared coefficient of variation of a starting gamma is kept above this, since rounding can make it negative.
_MIN_SQUARED_CV = 1e-12


class Tweedie(ExponentialFamily):
    """The Tweedie family, with the mean μ, the variance φμ^p for a power p between 1 and 2, and a mass at zero."""

    name = "tweedie"
    support = NON_NEGATIVE
    parameters = {"power": Interval(1, 2), "dispersion": POSITIVE}
    zero_mass = True
    exposure_law = "average"

    def start(self) -> Mapping[str, float]:
        """Return the parameters at which the search for their estimates begins."""
        return {"power": 1.5, "dispersion": 1.0}

    def variance(self, mu: Array, power: Any) -> Array:
        """Return the variance function V(μ) = μ^power."""
        return mu**power

    def deviance(self, y: Array, mu: Array, power: Any) -> Array:
        """Return the Tweedie's unit deviance: twice the quasi-log-likelihood at μ = y, less twice that at μ.

        With the power p, the quasi-log-likelihood is y · μ^(1−p) / (1 − p) − μ^(2−p) / (2 − p).
        """
        at_mu = mu ** (1 - power) * (y / (1 - power) - mu / (2 - power))
        # Most responses are zero, and need no power.
        power_of_y = np.power(y, 2 - power, out=np.zeros(np.shape(at_mu)), where=np.asarray(y) > 0)
        return 2 * (power_of_y / ((1 - power) * (2 - power)) - at_mu)

    def logpdf(self, y: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        """Return the Tweedie's log-density, by its series over the number j of claims (Dunn and Smyth, 2005).

        Let λ be the Poisson rate, α the shape of a claim, x the response over a claim's scale, and z = λx^α. At y = 0
        the result is log P(Y = 0) = −λ. Above zero it is −λ − x − log y + log Σ zʲ / (j! · Γ(jα)).
        """
        result_shape, y, rate, x, alpha = _compound_form(y, mu, power, dispersion)
        positive_rows = np.flatnonzero(y > 0)
        alpha = select_rows(alpha, positive_rows)
        x = x[positive_rows]
        log_z = np.log(rate[positive_rows]) + alpha * np.log(x)

        counts = _counts_that_matter(log_z, alpha, relative_width=(1 + alpha) ** -0.5)
        log_sums = tweedie_series(log_z, alpha * np.ones(x.size), counts.first, counts.stride, counts.n_terms)

        log_densities = -rate
        # Each term that was taken stands for a stride of them.
        log_densities[positive_rows] += log_sums + np.log(counts.stride) - x - np.log(y[positive_rows])
        return log_densities.reshape(result_shape)

    def logpdf_derivatives(self, by: str, y: Array, mu: Array, /, power: Any, dispersion: Any) -> tuple[Array, Array]:
        """Return the first two derivatives of the Tweedie's log-density by "mu", "power" or "dispersion".

        Those by μ need no series, as in any exponential family: the score is (y − μ) / φμ^p.
        """
        if by == "mu":
            variance = dispersion * mu**power
            return (y - mu) / variance, -(mu + power * (y - mu)) / (variance * mu)
        return _derivatives_by_power_or_dispersion(by, y, mu, power, dispersion)

    def cdf(self, y: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        """Return the Tweedie's P(Y ≤ y), from whichever of its two tails keeps its digits."""
        tail_probability, is_upper = _smaller_tail(y, mu, power, dispersion)
        return np.where(is_upper, 1 - tail_probability, tail_probability)

    def sf(self, y: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        """Return the Tweedie's P(Y > y), from whichever of its two tails keeps its digits."""
        tail_probability, is_upper = _smaller_tail(y, mu, power, dispersion)
        return np.where(is_upper, tail_probability, 1 - tail_probability)

    def quantile(self, p: Array, mu: Array, power: Any, dispersion: Any) -> Array:
        """Return the Tweedie's p-quantile, by a search of its cdf.

        The search starts from the quantile of the gamma that has the mean and the variance of Y given Y > 0.
        """
        rate = mu ** (2 - power) / (dispersion * (2 - power))
        claim_probability = -np.expm1(-rate)
        squared_cv = np.maximum(claim_probability * (1 + dispersion * mu ** (power - 2)) - 1, _MIN_SQUARED_CV)

        # The clips keep the start positive and finite.
        p_given_claim = np.clip(1 - (1 - p) / claim_probability, 1e-12, 1 - 1e-15)
        quantile_at_unit_mean = np.maximum(special.gammaincinv(1 / squared_cv, p_given_claim) * squared_cv, 1e-12)
        start = quantile_at_unit_mean * mu / claim_probability
        return generic.quantile(self, p, mu, {"power": power, "dispersion": dispersion}, start)

    def poisson_gamma(self, mu: Array, /, power: Any, dispersion: Any) -> tuple[Array, Any, Array]:
        """Return the Tweedie as a Poisson number of gamma claims: the Poisson mean, and a claim's shape and scale."""
        # At y = 1, the response in units of a claim's scale is the inverse of that scale.
        compound = _compound_form(np.ones(np.shape(mu)), mu, power, dispersion)
        return compound.rate, compound.alpha, 1 / compound.x


class _CompoundForm(NamedTuple):
    """Tweedie responses, each as the total of a Poisson number of gamma claims. The arrays are flat.

    Attributes:
        result_shape: The shape to which the arguments broadcast before they were flattened.
        y: The responses.
        rate: The Poisson mean λ of the number of claims.
        x: The responses in units of the scale of a claim.
        alpha: The shape α of a claim. It is one number if the power is.
    """

    result_shape: tuple[int, ...]
    y: Array
    rate: Array
    x: Array
    alpha: Any


def _compound_form(y: Array, mu: Array, power: Any, dispersion: Any) -> _CompoundForm:
    """Return Tweedie responses y, with the mean μ, the power p and the dispersion φ, as Poisson sums of gamma claims.

    The Poisson rate is μ^(2−p) / (φ · (2 − p)). A claim has the shape (2 − p) / (p − 1) and the scale
    φ · (p − 1) · μ^(p−1).
    """
    result_shape, y, mu, parameters = generic.flatten_arguments(y, mu, {"power": power, "dispersion": dispersion})
    p = parameters["power"]
    mean_over_variance = mu ** (1 - p) / parameters["dispersion"]
    return _CompoundForm(
        result_shape=result_shape,
        y=y,
        rate=mu * mean_over_variance / (2 - p),
        x=y * mean_over_variance / (p - 1),
        alpha=(2 - p) / (p - 1),
    )


# The series over the number of claims


class _SeriesCounts(NamedTuple):
    """The numbers of claims j at which each row's series is taken: first, first + stride, and so on.

    Attributes:
        first: Each row's first j.
        stride: The step from one j to the next.
        n_terms: How many values of j are taken.
    """

    first: Array
    stride: Array
    n_terms: Array


def _counts_that_matter(log_z: Array, alpha: Any, relative_width: Any) -> _SeriesCounts:
    """Return the numbers of claims j at which to take each row's Tweedie series, Σ zʲ / (j! · Γ(jα)).

    By Stirling's formula, the terms peak at j = (z / α^α)^(1 / (1 + α)) (Dunn and Smyth, 2005). They form a bell there,
    with the standard deviation √(j / (1 + α)). A wide bell is sampled at strides, which loses nothing because it is
    smooth. So a row costs a few dozen terms at any mean.

    Args:
        log_z: Each row's log z.
        alpha: The shape α of a claim, for all rows or for each.
        relative_width: The standard deviation of the bell to be covered, over √j. It is 1 / √(1 + α) for the density.
            It is 1 for the series of a tail probability, which may be as wide as the Poisson probabilities.
    """
    log_peak = (log_z - alpha * np.log(alpha)) / (1 + alpha)
    peak = np.exp(np.minimum(log_peak, _MAX_LOG_PEAK))
    narrowest_sd = np.sqrt(peak / (1 + alpha))
    stride = np.maximum(np.floor(narrowest_sd / _TERMS_PER_SD), 1)

    half_width = _HALF_WIDTH_IN_SDS * relative_width * np.sqrt(peak) + _SKEW_ALLOWANCE * relative_width**2 + 1
    first = np.maximum(np.floor(peak - half_width), 1)
    n_strides = (peak + half_width - first) / stride
    n_terms = np.nan_to_num(np.ceil(n_strides / _TERMS_STEP)) * _TERMS_STEP + 1
    return _SeriesCounts(first, stride, n_terms)


def _batches_of_counts(counts: _SeriesCounts) -> Iterator[tuple[Array, Array]]:
    """Yield the numbers of claims j of a batch of rows' series, as (terms, rows), and the indices of those rows.

    The rows of a batch have the same number of terms, and every row is in one batch.
    """
    for n_terms in np.unique(counts.n_terms).astype(np.intp):
        rows_of_this_length = np.flatnonzero(counts.n_terms == n_terms)
        n_batches = 1 + rows_of_this_length.size * n_terms // _TERMS_AT_ONCE
        for rows in np.array_split(rows_of_this_length, n_batches):
            j = counts.first[rows] + counts.stride[rows] * np.arange(n_terms)[:, None]
            yield j, rows


def _at_counts(function: Callable[[Array], Array], j: Array) -> Array:
    """Return function(j) for whole numbers j ≥ 1. If they are small and many, they are looked up in a table of it."""
    max_j = j.max()
    if max_j < j.size:
        table = function(np.arange(1.0, max_j + 1))
        return table.take(j.astype(np.intp) - 1)
    return function(j)


def _log_factorial(j: Array) -> Array:
    """Return log j! for whole numbers j ≥ 1."""
    return _at_counts(lambda k: special.gammaln(k + 1), j)


def _log_density_terms(j: Array, log_z: Array, alpha: Array) -> Array:
    """Return log(zʲ / (j! · Γ(jα))), the terms of the series of a Tweedie's density, as (terms, rows).

    j is the number of claims, as (terms, rows). log z and the shape α of a claim have an entry for each row.
    """
    if (alpha == alpha[0]).all():
        log_gammas = _at_counts(lambda k: special.gammaln(k * alpha[0]), j)
    else:
        log_gammas = special.gammaln(j * alpha)
    return j * log_z - _log_factorial(j) - log_gammas


@compiled
def tweedie_series(log_z: Array, alpha: Array, first: Array, stride: Array, n_terms: Array) -> Array:
    """Return each row's log Σ zʲ / (j! · Γ(jα)), the series of a Tweedie's density over the number j of claims.

    The sum takes `n_terms` values of j: first, first + stride, and so on. It is not multiplied by the stride. Every
    argument has an entry for each row.
    """
    log_sums = np.empty(log_z.size)
    for j, rows in _batches_of_counts(_SeriesCounts(first, stride, n_terms)):
        log_sums[rows] = log_sum_exp(_log_density_terms(j, log_z[rows], alpha[rows]))
    return log_sums


# The derivatives of the log-density by the power and the dispersion


class _CompoundDerivatives(NamedTuple):
    """The first and second derivatives of a Tweedie's log λ, log x and α by one of its parameters.

    λ is the Poisson rate, x is the response over the scale of a claim, and α is the shape of a claim. Each field is one
    number, or has an entry for each row.
    """

    log_rate_first: Any
    log_rate_second: Any
    log_x_first: Any
    log_x_second: Any
    alpha_first: Any
    alpha_second: Any

    def take(self, rows: Array) -> "_CompoundDerivatives":
        """Return the derivatives on some rows."""
        return _CompoundDerivatives(*(select_rows(derivative, rows) for derivative in self))


def _compound_derivatives(by: str, log_mu: Array, power: Any, dispersion: Any) -> _CompoundDerivatives:
    """Return two derivatives of a Tweedie's Poisson rate λ, scaled response x and claim shape α by a parameter.

    `by` is "power", for p, or "dispersion", for φ. These are the functions that are differentiated:

        log λ = (2 − p) · log μ − log φ − log(2 − p),
        log x = log y + (1 − p) · log μ − log φ − log(p − 1),
        α = 1 / (p − 1) − 1.
    """
    if by == "dispersion":
        return _CompoundDerivatives(
            log_rate_first=-1 / dispersion,
            log_rate_second=dispersion**-2,
            log_x_first=-1 / dispersion,
            log_x_second=dispersion**-2,
            alpha_first=0.0,
            alpha_second=0.0,
        )

    over_p_minus_1 = 1 / (power - 1)
    over_2_minus_p = 1 / (2 - power)
    return _CompoundDerivatives(
        log_rate_first=over_2_minus_p - log_mu,
        log_rate_second=over_2_minus_p**2,
        log_x_first=-over_p_minus_1 - log_mu,
        log_x_second=over_p_minus_1**2,
        alpha_first=-(over_p_minus_1**2),
        alpha_second=2 * over_p_minus_1**3,
    )


def _derivatives_by_power_or_dispersion(
    by: str, y: Array, mu: Array, power: Any, dispersion: Any
) -> tuple[Array, Array]:
    """Return the first two derivatives of a Tweedie's log-density by "power" or by "dispersion".

    The log-density is −λ − x, for the Poisson rate λ and the response x over a claim's scale. If y > 0, it also has
    log Σ exp Tⱼ − log y, over the number j of claims. The terms exp Tⱼ are in proportion to P(j | y). So the log of
    their sum has the derivatives E[T′] and E[T″] + Var(T′), under that posterior distribution of j.
    """
    result_shape, y, rate, x, alpha = _compound_form(y, mu, power, dispersion)
    _, _, mu, parameters = generic.flatten_arguments(
        np.zeros(result_shape), mu, {"power": power, "dispersion": dispersion}
    )
    inner = _compound_derivatives(by, np.log(mu), **parameters)

    # The derivatives of −λ − x, from those of their logs.
    first = -rate * inner.log_rate_first - x * inner.log_x_first
    second = -rate * (inner.log_rate_first**2 + inner.log_rate_second)
    second -= x * (inner.log_x_first**2 + inner.log_x_second)

    positive_rows = np.flatnonzero(y > 0)
    alpha = alpha * np.ones(y.size)
    log_x = np.log(x, out=np.zeros(y.size), where=y > 0)
    log_z = np.log(rate[positive_rows]) + alpha[positive_rows] * log_x[positive_rows]
    counts = _counts_that_matter(log_z, alpha[positive_rows], relative_width=(1 + alpha[positive_rows]) ** -0.5)

    for j, among_positive in _batches_of_counts(counts):
        rows = positive_rows[among_positive]
        posterior = special.softmax(_log_density_terms(j, log_z[among_positive], alpha[rows]), axis=0)
        term_first, term_second = _log_term_derivatives(by, j, alpha[rows], log_x[rows], inner.take(rows))
        mean_first = (posterior * term_first).sum(axis=0)
        first[rows] += mean_first
        second[rows] += (posterior * (term_second + (term_first - mean_first) ** 2)).sum(axis=0)
    return first.reshape(result_shape), second.reshape(result_shape)


def _log_term_derivatives(
    by: str, j: Array, alpha: Array, log_x: Array, inner: _CompoundDerivatives
) -> tuple[Array, Array]:
    """Return two derivatives of Tⱼ = j log λ + jα log x − log j! − log Γ(jα), the log of a Tweedie series' term.

    Args:
        by: "power" or "dispersion". The shape α depends on the power alone.
        j: The numbers of claims, as (terms, rows). Both results have that shape too.
        alpha: Each row's shape α of a claim.
        log_x: The log of each row's response over the scale of a claim.
        inner: The derivatives of log λ, log x and α by that parameter, for the chain rule. λ is the Poisson rate.
    """
    first = j * (inner.log_rate_first + alpha * inner.log_x_first)
    second = j * (inner.log_rate_second + alpha * inner.log_x_second)
    if by != "power":
        return first, second

    # ∂T/∂α = j · (log x − ψ(jα)), and ∂²T/∂α² = −j² · ψ′(jα).
    total_shape = j * alpha
    log_minus_digamma, reciprocal_minus_trigamma = stirling_gap_derivatives(total_shape)
    by_alpha = j * (log_x - np.log(total_shape) + log_minus_digamma)
    minus_trigamma = reciprocal_minus_trigamma - 1 / total_shape

    cross_term = 2 * j * inner.alpha_first * inner.log_x_first
    first = first + inner.alpha_first * by_alpha
    second = second + inner.alpha_second * by_alpha + cross_term + (j * inner.alpha_first) ** 2 * minus_trigamma
    return first, second


# Tail probabilities and quantiles


def _smaller_tail(y: Array, mu: Array, power: Any, dispersion: Any) -> tuple[Array, Array]:
    """Return the Tweedie's tail probability at y that does not round to 1, and whether that is the upper tail.

    It is P(Y > y) if y is above the mean, or if less than one claim is expected. Otherwise it is P(Y ≤ y).
    """
    result_shape, y, rate, x, alpha = _compound_form(y, mu, power, dispersion)
    # In units of a claim's scale, the mean is αλ.
    is_upper = (x > alpha * rate) | (rate < 1)

    def mixture(gamma_tail: Callable[[Array, Array], Array], rows: Array) -> Array:
        """Return these rows' probability of one claim or more, with a total in this tail of the gamma."""
        finite_x = np.minimum(x[rows], _MAX_SCALED_RESPONSE)
        return _poisson_mixture(gamma_tail, rate[rows], finite_x, select_rows(alpha, rows))

    # These are the tails at y = 0. Above zero, the lower tail still includes the probability of no claim.
    tails = np.where(is_upper, -np.expm1(-rate), np.exp(-rate))
    upper_rows = np.flatnonzero(is_upper & (y > 0))
    tails[upper_rows] = mixture(special.gammaincc, upper_rows)
    lower_rows = np.flatnonzero(~is_upper & (y > 0))
    tails[lower_rows] += mixture(special.gammainc, lower_rows)
    return np.minimum(tails, 1.0).reshape(result_shape), is_upper.reshape(result_shape)


def _poisson_mixture(gamma_tail: Callable[[Array, Array], Array], rate: Array, x: Array, alpha: Any) -> Array:
    """Return each row's Σ P(j claims) · gamma_tail(jα, x) over j ≥ 1, for a Poisson number j of gamma claims.

    The sum is taken around the peak of the density's series, so it holds only for the smaller of the two tails.

    Args:
        gamma_tail: The cdf or the sf of a standard gamma, as a function of its shape and of x.
        rate: Each row's Poisson mean.
        x: Each row's total, in units of the scale of a claim.
        alpha: The shape α of one claim, for all rows or for each. The total of j claims has the shape jα.
    """
    log_rate = np.log(rate)
    # At a low rate the upper tail is taken even below the mean. The Poisson probabilities then decide where the terms
    # peak, as they do at the mean.
    x_at_peak = np.where(rate < 1, np.maximum(x, alpha * rate), x)
    counts = _counts_that_matter(log_rate + alpha * np.log(x_at_peak), alpha, relative_width=1.0)

    log_sums = np.empty(rate.size)
    for j, rows in _batches_of_counts(counts):
        with np.errstate(divide="ignore"):
            log_tails = np.log(gamma_tail(j * select_rows(alpha, rows), x[rows]))
        log_sums[rows] = log_sum_exp(j * log_rate[rows] - _log_factorial(j) + log_tails)
    # Each term stands for a stride of them, and lacks the Poisson's factor exp(−rate).
    return counts.stride * np.exp(log_sums - rate)


def quantile_given_a_claim(scores: Array, rate: Array, alpha: float) -> Array:
    """Return quantiles of the total of a Poisson number of gamma claims of scale 1, given that there is a claim.

    A root search in log x matches the normal score of the conditional cdf. It starts from the quantile of the gamma
    that has the same mean and variance.

    Args:
        scores: The normal score Φ⁻¹(probability) of each quantile, as a vector.
        rate: The Poisson mean for each quantile.
        alpha: The shape of one claim.
    """
    claim_probability = -np.expm1(-rate)
    mean = alpha * rate / claim_probability
    squared_cv = np.maximum(claim_probability * (1 + (1 + 1 / alpha) / rate) - 1, _MIN_SQUARED_CV)

    def tail_score(gamma_tail: Callable[[Array, Array], Array], x: Array, rows: Array) -> Array:
        """Return Φ⁻¹ of these rows' cdf or sf at x, given a claim. The probability is clipped to keep that finite."""
        tail_probability = _poisson_mixture(gamma_tail, rate[rows], x, alpha) / claim_probability[rows]
        return special.ndtri(np.clip(tail_probability, 1e-300, 1 - 1e-16))

    def excess_score(log_x: Array, rows: Array) -> Array:
        """Return the normal score of each x, given a claim, less the score that is wanted on its row."""
        x = np.exp(log_x)
        # The series holds only for the smaller tail.
        is_low = x <= mean[rows]
        scores_at_x = np.empty(rows.size)
        scores_at_x[~is_low] = -tail_score(special.gammaincc, x[~is_low], rows[~is_low])
        scores_at_x[is_low] = tail_score(special.gammainc, x[is_low], rows[is_low])
        return scores_at_x - scores[rows]

    quantile_at_unit_mean = special.gammaincinv(1 / squared_cv, special.ndtr(scores)) * squared_cv
    start = np.maximum(quantile_at_unit_mean, 1e-300) * mean
    return np.exp(solve_increasing(excess_score, np.log(start), tolerance=1e-8))
