"""Checks for five ways in which the fitted means can be far out, while the variance around them looks right."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.glm import Glm
from mglm.distributions.traits import traits
from mglm.distributions.univariate.truncated import Truncated
from mglm.errors import counted
from mglm.estimation.inference.adequacy import SIGNIFICANCE_LEVEL
from mglm.estimation.inference.remedies import advice_to_cap, advice_to_use_count
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.special import weighted_sum

# The fraction of a premium, or of the rows, that matters.
_MATERIAL_FRACTION = 0.05
# Shrinkage is expected to move the total a little, so under credibility twice that fraction is allowed.
_MAX_CREDIBILITY_GAP = 2 * _MATERIAL_FRACTION
# The variance of a gap between totals is an approximate difference. It keeps at least this part of the first term.
_MIN_GAP_VARIANCE_FRACTION = 0.05
# Where a smaller fraction of all losses exceeds the threshold, the rest of their distribution is a guess.
_MIN_OBSERVED_FRACTION = 0.01


class _ZeroCounts(NamedTuple):
    """The sums that show whether zeros are missing from the responses. Those of several blocks add up.

    Attributes:
        n_blocks_with_zeros: The number of blocks in which some response is zero.
        expected_zeros: Σ P(Y = 0) over the rows of the other blocks.
        n_rows: The number of rows in those other blocks.
    """

    n_blocks_with_zeros: int
    expected_zeros: float
    n_rows: float


def findings_on_missing_zeros(glm: Glm, data: PreparedData, n_missing: float) -> list[Finding]:
    """Return a finding if no response is zero, though the family expects many zeros.

    It is for data from which rows were left out. If those were the rows without a claim, the means are too high.
    `n_missing` counts the rows that a missing value took out. For amounts with a mass at zero, at least that many zeros
    are taken to be expected. A truncated response is not checked.
    """
    spec = glm.spec
    if not traits(spec.family).has_atoms or spec.family.support.low != 0 or spec.is_truncated:
        return []
    if data.subsample is not None and (spec.informative_rows(data.subsample).y == 0).any():
        return []

    counts = data.source.reduce(partial(_zero_counts, glm))
    if counts.n_blocks_with_zeros:
        return []
    expected_zeros = counts.expected_zeros
    if spec.family.zero_mass:
        # A Tweedie that sees no zero takes a power that expects none, so there the missing values have to tell.
        expected_zeros = max(expected_zeros, n_missing)
    # If m zeros are expected, the probability of seeing none is about exp(−m).
    if expected_zeros < max(-np.log(SIGNIFICANCE_LEVEL), _MATERIAL_FRACTION * counts.n_rows):
        return []

    text = (
        f"No response is zero, though the {spec.family.name} family is for data with zeros. If the rows left out "
        "are those without a claim, the means are too high: put them back, with zero for a missing cost."
    )
    return [Finding(FindingKind.MISFIT, text)]


def _zero_counts(glm: Glm, block: Block) -> _ZeroCounts:
    """Return whether a block has a response of zero, and if it has none, how many zeros the fit expects in it."""
    rows = glm.spec.informative_rows(block)
    if not rows.y.all():
        return _ZeroCounts(n_blocks_with_zeros=1, expected_zeros=0.0, n_rows=0.0)
    zero_probabilities = np.exp(glm.distribution(rows).logpdf(np.zeros(rows.y.size)))
    expected_zeros = weighted_sum(zero_probabilities, rows.block.repeat_counts)
    return _ZeroCounts(n_blocks_with_zeros=0, expected_zeros=expected_zeros, n_rows=rows.block.n_rows_with_repeats)


class _RetransformationSums(NamedTuple):
    """The sums for checking the total of a family like the lognormal. Those of several blocks add up.

    Below, w is a row's weight, m is its fitted mean, and σ² is its dispersion on the log scale.

    Attributes:
        observed: Σ w y.
        fitted: Σ w m.
        variance: Σ w² Var(y), the variance of the observed total.
        intercept_information: Σ 1/σ².
        dispersion_derivative: Σ w m σ²/2, the derivative of the fitted total by log σ².
        n_rows: The number of rows, repeats included.
        max_residuals: The largest w (y − m) in each block, or zero if none is positive.
    """

    observed: float
    fitted: float
    variance: float
    intercept_information: float
    dispersion_derivative: float
    n_rows: float
    max_residuals: list[float]


def findings_on_retransformed_total(glm: Glm, data: PreparedData, totals_by_term: Mapping[str, Array]) -> list[Finding]:
    """Return a finding if the means of a family like the lognormal miss the observed total, by more than chance.

    The mean exp(μ + σ²/2) rests on the family's shape, and so can miss the data's however well the logs are fitted. A
    gap of 5% or less is not reported, and censored or truncated data are not checked. `totals_by_term` has each term's
    exposure, observed total and fitted total, as (3, levels).
    """
    spec = glm.spec
    if not spec.has_deviance or traits(spec.family).transform is None:
        return []
    for _exposure, observed, fitted in totals_by_term.values():
        if abs(fitted.sum() / observed.sum() - 1) <= _MATERIAL_FRACTION:
            return []

    sums = data.source.reduce(partial(_retransformation_sums, glm))
    max_gap = -special.ndtri(SIGNIFICANCE_LEVEL) * np.sqrt(_variance_of_gap(glm, sums))
    # The observed total is skewed upwards, mostly by its largest claim.
    is_within_noise = -max_gap <= sums.observed - sums.fitted <= max_gap + max(sums.max_residuals)
    ratio = sums.fitted / sums.observed
    if abs(ratio - 1) <= _MATERIAL_FRACTION or is_within_noise:
        return []

    direction = "high" if sums.fitted > sums.observed else "low"
    text = (
        f"The {spec.family.name} family's means add up to {ratio:.2f} times the observed total, so "
        f"premiums and simulated risk are too {direction}. Use family='gamma', whose "
        f"means follow the data's. If that warns of its variance or its tail, "
        f"try 'gb2' or 'spliced(threshold=…)', or {advice_to_cap(spec)}.{advice_to_use_count(spec)}"
    )
    return [Finding(FindingKind.MISFIT, text)]


def _variance_of_gap(glm: Glm, sums: _RetransformationSums) -> float:
    """Return the approximate variance of the observed total less the fitted total, under a lognormal that is right.

    The fitted total follows the observed one, at least as far as the intercept and the dispersion carry it. So its
    variance from those two, by the delta method, is subtracted from that of the observed total. Var(log σ̂²) is 2/n.
    The result is at least 5% of the observed total's variance.
    """
    from_intercept = 0.0
    if glm.design.constant_coefficients is not None:
        from_intercept = sums.fitted**2 / sums.intercept_information
    from_dispersion = len(glm.other_predictors) * 2 * sums.dispersion_derivative**2 / sums.n_rows
    fitted_variance = from_intercept + from_dispersion
    return max(sums.variance - fitted_variance, _MIN_GAP_VARIANCE_FRACTION * sums.variance)


def _retransformation_sums(glm: Glm, block: Block) -> _RetransformationSums:
    """Return one block's observed and fitted totals under a family like the lognormal, and the sums for their noise."""
    rows = glm.spec.informative_rows(block)
    distribution = glm.distribution(rows).untruncated
    ones = np.ones(rows.y.size)
    weights = ones if rows.weights is None else rows.weights
    weighted_y = weights * rows.y
    weighted_mean = weights * distribution.mean()
    dispersion = distribution.parameters["dispersion"] * ones

    def total(values: Array) -> float:
        # NumPy's floats overflow and divide by zero without raising an error.
        return np.float64(weighted_sum(values, rows.block.repeat_counts))

    return _RetransformationSums(
        observed=total(weighted_y),
        fitted=total(weighted_mean),
        variance=total(weights**2 * distribution.variance()),
        intercept_information=total(1 / dispersion),
        dispersion_derivative=total(weighted_mean * dispersion / 2),
        n_rows=total(ones),
        max_residuals=[float((weighted_y - weighted_mean).max(initial=0))],
    )


def findings_on_credibility_total(glm: Glm, totals_by_term: Mapping[str, Array]) -> list[Finding]:
    """Return a finding if a GLM with a credibility term and a log link misses the observed total by over 10%.

    Credibility shrinks on the scale of the link, where a level that is far above the others loses most.
    `totals_by_term` has each term's exposure, observed total and fitted total, as (3, levels).
    """
    spec = glm.spec
    credibility_term = next((term for term in glm.design.terms if term.penalty_kind == "credibility"), None)
    if credibility_term is None or not (spec.has_deviance and spec.link.multiplicative):
        return []
    _exposure, observed, fitted = totals_by_term[credibility_term.text].sum(axis=1)
    if observed <= 0 or abs(fitted / observed - 1) <= _MAX_CREDIBILITY_GAP:
        return []

    direction = "high" if fitted > observed else "low"
    text = (
        f"Under credibility the means add up to {fitted / observed:.2f} times the observed total, so premiums and "
        f"simulated risk are too {direction}. Divide prices by that, or {advice_to_cap(spec)}."
    )
    return [Finding(FindingKind.MISFIT, text)]


def findings_on_unseen_losses(glm: Glm, data: PreparedData) -> list[Finding]:
    """Return a finding if a fit to left-truncated amounts implies that under 1% of losses exceed their threshold.

    A family can follow a tail well by putting nearly all its probability below the threshold, where there are no data.
    The fraction is the geometric mean of P(Y > threshold) over the rows, or over a subsample if they are many.
    """
    if glm.spec.truncated is None or traits(glm.spec.family).has_atoms:
        return []

    def log_sf_and_rows(block: Block) -> Array:
        """Return a block's sum of log P(Y > threshold), and its number of rows."""
        rows = glm.spec.informative_rows(block)
        distribution = glm.distribution(rows)
        assert isinstance(distribution, Truncated)
        return np.array(
            [weighted_sum(distribution.log_sf_at_threshold, rows.block.repeat_counts), rows.block.n_rows_with_repeats]
        )

    if data.subsample is None:
        sum_log_sf, n_rows = data.source.reduce(log_sf_and_rows)
    else:
        sum_log_sf, n_rows = log_sf_and_rows(data.subsample)
    if not n_rows:
        return []
    observed_fraction = np.exp(sum_log_sf / n_rows)
    if not observed_fraction < _MIN_OBSERVED_FRACTION:
        return []

    text = (
        f"The fit implies that only {observed_fraction:.2g} of all losses exceed their threshold. Unless that is so, "
        "its means and draws for a lower threshold are far too low; those above the data's own thresholds do not "
        "depend on it."
    )
    return [Finding(FindingKind.MISFIT, text)]


def findings_on_impossible_outcomes(glm: Glm, data: PreparedData, n_obs: float, pearson: float) -> list[Finding]:
    """Return a finding if a GLM for a yes or a no gives almost no probability to the outcome of some row.

    Such a response has no variance to misfit, but one such row can move the whole fit. An outcome counts if its
    probability is below (α/n)², for the significance level α and n = `n_obs` rows. `pearson` is Pearson's dispersion.
    """
    # Each such row adds one over its probability to Pearson's statistic, so most fits need no pass.
    if not (glm.spec.is_bernoulli and pearson * SIGNIFICANCE_LEVEL > 1):
        return []

    def count_impossible(block: Block) -> float:
        """Return the number of a block's rows whose outcome the fit all but rules out."""
        rows = glm.spec.informative_rows(block)
        is_impossible = glm.distribution(rows).logpdf(rows.y) < 2 * np.log(SIGNIFICANCE_LEVEL / n_obs)
        return weighted_sum(is_impossible.astype(float), rows.block.repeat_counts)

    n_impossible = data.source.reduce(count_impossible)
    if not n_impossible:
        return []
    text = (
        f"The fit all but rules out the outcome of {counted(n_impossible, 'row')}, as it would a vast exposure without "
        "a claim. Such a row can move every premium: find it with residuals(), and correct it or leave it out."
    )
    return [Finding(FindingKind.MISFIT, text)]
