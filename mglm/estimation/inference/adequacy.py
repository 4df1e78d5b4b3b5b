"""Checks of a family's variance and upper tail against those of the data.

A gap is reported only if it is both large enough to change a decision, and too large for chance. Pearson's statistic
cannot say the second, since one claim on a day's exposure can double it. Two tests that hold for any family do: a
self-normalised sum of the squared residuals, and a count of the rows beyond their fitted quantiles.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.family import ExponentialFamily, has_dispersion
from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import GlmRows
from mglm.distributions.traits import traits
from mglm.distributions.univariate.parametric import Parametric, prior_weights
from mglm.estimation.inference.remedies import remedy_for_light_family
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.special import product_or_none, weighted_sum

# The significance level of each test, so that all of them together stay well under 1%.
SIGNIFICANCE_LEVEL = 5e-4
# A quarter more variance than the family's is 12% more capital above the mean.
_MAX_VARIANCE_RATIO = 1.25
# The upper tails in which rows are counted, by the probability that the fit gives them.
_TAIL_PROBABILITIES = 10.0 ** -np.array([2, 3, 4, 5, 7, 9])
# The excess fraction of rows that matters in each tail: twice the family's at 1%, and three times at 0.1%.
_MATERIAL_TAIL_EXCESS = np.maximum(_TAIL_PROBABILITIES, 0.002)
# Stands in for a count of zero, since the incomplete gamma function needs a positive shape.
_MIN_TAIL_COUNT = 1e-9
# A cdf is slow on all rows. Only those so many standard deviations above their mean are taken to reach the top 1%.
_MIN_SDS_IN_TAIL = 2
# Fewer rows than this say too little about the tail to spare a look at all of them.
_MIN_SUBSAMPLE_ROWS = 2000
# A subsample is noisy, so it clears the tail only if it shows less than this part of the excess that matters.
_MAX_SUBSAMPLE_TAIL_EXCESS = 0.5


class _AdequacySums(NamedTuple):
    """The sums over rows behind the checks of a family's variance and tail. Those of several blocks add up.

    Below, r is a row's Pearson residual, and a is its weight in the test of the variance.

    Attributes:
        n_rows: The number of rows, counting repeats and prior weights.
        max_weights: The largest prior weight in each block.
        tail_counts: The number of rows in each of the upper tails of `_TAIL_PROBABILITIES`.
        observed_squares: Σ r². Where claims are rare, each r² is weighted by its row's variance, so that the shortest
            exposures do not rule the sum.
        expected_squares: The mean of `observed_squares` under the family.
        excess_sum: Σ a(r² − 1).
        excess_sum_of_squares: Σ a²(r² − 1)².
    """

    n_rows: float
    max_weights: list[float]
    tail_counts: Array
    observed_squares: float = 0.0
    expected_squares: float = 0.0
    excess_sum: float = 0.0
    excess_sum_of_squares: float = 0.0

    @property
    def variance_ratio(self) -> float:
        """Return the residuals' variance over the family's, or NaN if the squared residuals were not added up."""
        return self.observed_squares / self.expected_squares if self.expected_squares else np.nan

    @property
    def relative_tail_excess(self) -> Array:
        """Return the observed less the expected fraction of rows in each upper tail, scaled so that 1 just matters."""
        return (self.tail_counts / self.n_rows - _TAIL_PROBABILITIES) / _MATERIAL_TAIL_EXCESS

    @property
    def is_tail_significant(self) -> Array:
        """Return, for each upper tail, whether it holds significantly more rows than the fit expects.

        A count of rare events is bounded by a Poisson, for which P(N ≥ k) = gammainc(k, mean). Counts are in units of
        the largest prior weight, so that no row counts for more than its repeats.
        """
        max_weight = max(self.max_weights)
        observed = np.maximum(self.tail_counts / max_weight, _MIN_TAIL_COUNT)
        expected = _TAIL_PROBABILITIES * self.n_rows / max_weight
        return special.gammainc(observed, expected) < SIGNIFICANCE_LEVEL

    @property
    def is_significant(self) -> bool:
        """Return whether the residuals are significantly larger than the family allows, by either of two tests.

        Many large Pearson residuals r show in the self-normalised sum Σ t / √(Σ t²), where t is a weighted r² − 1. It
        is set against a normal quantile, and no single row can move it far. A few show in the counts of the tails.
        """
        critical_value = -special.ndtri(SIGNIFICANCE_LEVEL)
        if self.excess_sum > critical_value * np.sqrt(self.excess_sum_of_squares):
            return True
        return bool(self.is_tail_significant.any())


def findings_on_variance_and_tail(
    glm: Glm, data: PreparedData, n_obs: float, residual_df: float, variance_ratio: float | None, is_robust: bool
) -> list[Finding]:
    """Return a finding if the data have materially and significantly more variance or upper tail than the family.

    Nothing is checked for a Bernoulli response, or with less than one residual degree of freedom. An estimated
    dispersion is first raised by n_obs / residual_df.

    Args:
        glm: The fitted GLM, with its maximum likelihood dispersion.
        data: The rows of the fit.
        n_obs: The number of rows that the GLM uses.
        residual_df: The rows less the effective degrees of freedom.
        variance_ratio: The residuals' variance over the family's, if the fit has it from all rows already.
        is_robust: Whether the standard errors do not rest on the family's variance. It changes only the wording.
    """
    spec = glm.spec
    if residual_df < 1 or spec.is_bernoulli:
        return []

    if has_dispersion(spec.family) and "dispersion" in glm.estimated_names:
        # Maximum likelihood makes no allowance for the coefficients, which in a small sample is no fault of the family.
        unbiased_dispersion = glm.parameters["dispersion"] * n_obs / residual_df
        glm = replace(glm, parameters={**glm.parameters, "dispersion": unbiased_dispersion})
        if variance_ratio is not None:
            variance_ratio = variance_ratio * residual_df / n_obs

    sums = _conclusive_sums(glm, data, variance_ratio)
    if variance_ratio is None:
        variance_ratio = sums.variance_ratio
    misfit = _describe_misfit(sums, variance_ratio)
    if not misfit:
        return []

    remedy = remedy_for_light_family(spec)
    if spec.is_scaled or is_robust:
        affected = "Simulated risk is"
    else:
        affected = "Simulated risk and standard errors are"
        remedy += " Fitting with cluster=True mends the errors."
    text = (
        f"The {spec.family.name} family understates {misfit}. {affected} too low, and copulas compare wrongly. {remedy}"
    )
    return [Finding(FindingKind.MISFIT, text)]


def _conclusive_sums(glm: Glm, data: PreparedData, variance_ratio: float | None) -> _AdequacySums:
    """Return the sums for the checks of variance and tail: from a subsample if it is conclusive, or from all rows.

    `variance_ratio` is the residuals' variance over the family's on all rows, or None if it is not known yet.
    """
    if data.subsample is not None:
        subsample_sums = _adequacy_sums(glm, data.subsample)
        if _is_subsample_conclusive(subsample_sums, variance_ratio):
            return subsample_sums
    is_variance_adequate = variance_ratio is not None and variance_ratio <= _MAX_VARIANCE_RATIO
    return data.source.reduce(partial(_adequacy_sums, glm, only_tail=is_variance_adequate))


def _is_subsample_conclusive(subsample: _AdequacySums, variance_ratio: float | None) -> bool:
    """Return whether a subsample settles the checks of variance and tail, so that no pass over all rows is needed.

    It does if it shows that nothing is wrong, or that an excess of variance which all rows have shown is significant.
    `variance_ratio` is the residuals' variance over the family's on all rows, or None if it is not known yet.
    """
    if variance_ratio is not None and variance_ratio > _MAX_VARIANCE_RATIO:
        return subsample.n_rows > 0 and subsample.is_significant
    if variance_ratio is None and subsample.variance_ratio > _MAX_VARIANCE_RATIO:
        return False

    max_weight = max(subsample.max_weights)
    has_enough_rows = max_weight > 0 and subsample.n_rows >= _MIN_SUBSAMPLE_ROWS * max_weight
    return has_enough_rows and subsample.relative_tail_excess.max() < _MAX_SUBSAMPLE_TAIL_EXCESS


def _describe_misfit(sums: _AdequacySums, variance_ratio: float) -> str:
    """Return the words that complete "The family understates …", or an empty text if the family is adequate.

    A misfit must be both material and significant. `variance_ratio` is the residuals' variance over the family's. If
    the variance is adequate, the words are of the least extreme tail that holds too many rows.
    """
    if variance_ratio > _MAX_VARIANCE_RATIO and sums.is_significant:
        decimals = 1 if variance_ratio < 10 else 0
        return f"the variance: that of the residuals is {variance_ratio:,.{decimals}f} times its own"

    understated_tails = np.flatnonzero((sums.relative_tail_excess > 1) & sums.is_tail_significant)
    if not understated_tails.size:
        return ""
    tail = understated_tails[0]
    expected = _TAIL_PROBABILITIES[tail]
    observed = sums.tail_counts[tail] / sums.n_rows
    return f"the upper tail: what it expects of 1 row in {1 / expected:,.0f} happens to 1 in {1 / observed:,.0f}"


def _adequacy_sums(glm: Glm, block: Block, only_tail: bool = False) -> _AdequacySums:
    """Return one block's counts of rows in the fitted upper tails, and its sums of squared Pearson residuals.

    The residuals are left out under `only_tail`, and where there are none: for censored or truncated responses, and for
    a family without a variance function. If the family has atoms, as a count has, the sums behind the ratio of
    variances are Σ (y − μ)² and Σ Var(y) instead.
    """
    spec = glm.spec
    rows = spec.informative_rows(block)
    distribution = glm.distribution(rows)
    weights = prior_weights(spec.family, rows)
    counts = rows.block.repeat_counts
    repeats = product_or_none(counts, weights)
    n_rows = rows.y.size if repeats is None else float(repeats.sum())
    max_weight = 1.0 if weights is None else float(weights.max(initial=0))

    if not spec.has_deviance:
        every_row = np.arange(rows.y.size)
        return _AdequacySums(n_rows, [max_weight], _tail_counts(distribution, rows, every_row, repeats))
    assert isinstance(distribution, Parametric)
    if only_tail:
        with_claims = np.flatnonzero(rows.y > spec.family.support.low)
        candidates = with_claims[_tail_candidates(distribution.take(with_claims), rows.y[with_claims])]
        return _AdequacySums(n_rows, [max_weight], _tail_counts(distribution, rows, candidates, repeats))
    tail_counts = _tail_counts(distribution, rows, _tail_candidates(distribution, rows.y), repeats)

    mean = distribution.mean()
    variance = distribution.variance()
    squared_residuals = (rows.y - mean) ** 2
    squared_pearson = squared_residuals / variance
    if traits(spec.family).has_atoms:
        # A row that expects few claims has a wild Pearson residual, and counts for less.
        excess = (squared_pearson - 1) / (1 + variance / (mean * mean))
        observed_squares = weighted_sum(squared_residuals, repeats)
        expected_squares = weighted_sum(variance, repeats)
    else:
        excess = squared_pearson - 1
        observed_squares = weighted_sum(squared_pearson, repeats)
        expected_squares = n_rows
    excess = np.asarray(product_or_none(excess, weights))
    return _AdequacySums(
        n_rows,
        [max_weight],
        tail_counts,
        observed_squares,
        expected_squares,
        excess_sum=weighted_sum(excess, counts),
        excess_sum_of_squares=weighted_sum(excess * excess, counts),
    )


def _tail_candidates(distribution: Parametric, y: Array) -> Array:
    """Return the positions of the responses that may lie in the top 1% of their distribution, so as to spare the cdf.

    They are more than two standard deviations above their mean. A family such as the lognormal is judged on its own
    scale: log y.
    """
    family = distribution.family
    assert isinstance(family, ExponentialFamily)
    if traits(family).transform is None:
        residuals = y - distribution.mean()
        standard_deviations = np.sqrt(distribution.variance())
    else:
        residuals = distribution.residuals_on_mu_scale(y)
        standard_deviations = np.sqrt(distribution.parameters["dispersion"])
    return np.flatnonzero(residuals > _MIN_SDS_IN_TAIL * standard_deviations)


def _tail_counts(distribution: GlmDistribution, rows: GlmRows, candidates: Array, repeats: Array | None) -> Array:
    """Return how many responses lie in the top p of their fitted distribution, for each p in `_TAIL_PROBABILITIES`.

    A count or a censored value has an interval of tail probabilities. It counts by the fraction of that interval which
    lies below p, as the randomised probability integral transform does on average.

    Args:
        distribution: The fitted distribution of every row.
        rows: The responses, and which of them are censored.
        candidates: The positions of the rows to look at. The others are taken to lie in no tail.
        repeats: How much every row counts, or None for once.
    """
    distribution = distribution.take(candidates)
    y = rows.y[candidates]

    # The interval runs from P(Y > y) to P(Y ≥ y). A censored response may be any larger, so its interval starts at 0.
    low = np.clip(distribution.sf(y), 0, 1)
    if distribution.is_discrete:
        high = low + np.exp(distribution.logpdf(y))
    elif distribution.has_atoms:
        high = np.where(y == 0, 1.0, low)
    else:
        high = low
    if rows.censored is not None:
        low = np.where(rows.censored[candidates], 0.0, low)

    p = _TAIL_PROBABILITIES[:, None]
    fraction_in_tail = np.where(high <= p, 1.0, np.fmax((p - low) / (high - low), 0))
    if repeats is None:
        return fraction_in_tail.sum(axis=1)
    return fraction_in_tail @ repeats[candidates]
