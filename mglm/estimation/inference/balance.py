"""The check that a GLM's fitted means add up to the observed total of its rows.

Only a canonical link with an intercept makes sure that they do. A gap is reported if it is over 10%, and if the
luck of a few large claims cannot explain it.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mglm.data.block import Block
from mglm.data.reductions import PreparedData
from mglm.distributions.model.censoring import completed_responses, mean_beyond
from mglm.distributions.model.glm import Glm, GlmDistribution
from mglm.distributions.model.rows import GlmRows, GlmSpec
from mglm.distributions.traits import traits
from mglm.distributions.univariate.truncated import Truncated
from mglm.errors import MglmError
from mglm.estimation.inference.adequacy import SIGNIFICANCE_LEVEL
from mglm.estimation.inference.remedies import remedy_for_wrong_total
from mglm.estimation.margins.result import GlmFit, MarginResult
from mglm.findings import Finding, FindingKind
from mglm.numerics import Array
from mglm.numerics.special import product_or_none, weighted_sum

# The fraction of the observed total by which premiums may miss it.
MAX_RELATIVE_GAP = 0.10
# Where a subsample shows a smaller relative gap than this, the other rows are not looked at.
MAX_SUBSAMPLE_GAP = 0.04
# The gap, in standard errors of the capped total, that is beyond the luck of a heavy tail. A fitted total follows the
# observed one, so a gap varies far less than that total does.
_MAX_CAPPED_GAP_IN_ERRORS = 2.5
# With at least so many claims, a mean of this many times the observed one lies mostly beyond anything that was seen.
_MIN_CLAIMS_TO_TRUST_TOTAL = 100
_MAX_FITTED_TO_OBSERVED = 3.0
# The fraction of the means that lies above a cap is integrated on at most about so many rows of a block.
_N_ROWS_TO_INTEGRATE = 500
# Stands in for a ratio of totals that is not positive, so that it has a logarithm.
_MIN_RATIO = 1e-300


class BalanceSums(NamedTuple):
    """An observed and a fitted total, with the sums that measure their noise. Those of several blocks add up.

    Attributes:
        observed: The weighted sum of the responses.
        fitted: The weighted sum of the means.
        positive_residual_squares: The sum of the squares of the weighted residuals that are positive.
        n_claims: The number of claims behind the responses.
        n_negative: The number of negative responses.
        largest_responses: The two largest responses of each block.
    """

    observed: float
    fitted: float
    positive_residual_squares: float
    n_claims: float
    n_negative: int
    largest_responses: list[float]

    @classmethod
    def of(cls, responses: Array, means: Array, n_claims: Array, rows: GlmRows) -> "BalanceSums":
        """Return one block's observed and fitted totals, and the sums that measure their noise.

        The three arrays have a value for each of the `rows`, which supply the prior weights and the repeats.
        """
        repeats = rows.block.repeat_counts
        weights = product_or_none(rows.weights, repeats)
        positive_residuals = np.asarray(product_or_none(np.maximum(responses - means, 0), rows.weights))
        two_largest = responses if responses.size <= 2 else np.partition(responses, -2)[-2:]
        return cls(
            observed=weighted_sum(responses, weights),
            fitted=weighted_sum(means, weights),
            positive_residual_squares=weighted_sum(positive_residuals**2, repeats),
            n_claims=weighted_sum(n_claims, repeats),
            n_negative=int(np.count_nonzero(responses < 0)),
            largest_responses=two_largest.tolist(),
        )

    def gap_exceeds(self, fraction: float) -> bool:
        """Return whether the fitted total misses the observed one by more than this fraction of it.

        It is False if any response is negative, or if the observed total is zero: a fraction of such a total means
        nothing. It is also False if either total is not finite. An infinite mean has a separate warning.
        """
        if self.n_negative or not (0 < self.observed < np.inf and np.isfinite(self.fitted)):
            return False
        return abs(self.fitted / self.observed - 1) > fraction

    @property
    def gap_exceeds_noise(self) -> bool:
        """Return whether the fitted total misses the observed one by more than its noise, by a rule of thumb.

        The noise is a relative standard error from the positive residuals, and at least 1/√n, as for n exponential
        claims. If it is 10% or less, a gap of one error counts. Above that, the number of errors needed grows as its
        cube, to eight at 20%: this cube keeps false alarms on 30 rows to a few per cent for an inverse Gaussian, whose
        means are the least stable.
        """
        empirical_error = np.sqrt(self.positive_residual_squares) / self.observed
        exponential_error = 1 / np.sqrt(max(self.n_claims, 1))
        relative_error = max(empirical_error, exponential_error)
        n_errors_required = max(relative_error / MAX_RELATIVE_GAP, 1) ** 3

        ratio = max(self.fitted / self.observed, _MIN_RATIO)
        # A total can be only 100% too low, so that side is measured on the log scale, which has no such limit.
        gap = ratio - 1 if ratio > 1 else -np.log(ratio)
        return bool(gap / relative_error > n_errors_required)

    def describe_gap(self) -> str:
        """Return the words for a warning that follow "The means", and say how far the fitted total is off."""
        ratio = self.fitted / self.observed
        direction = "high" if ratio > 1 else "low"
        return (
            f"add up to {ratio:.2f} times the observed total of the rows of the fit, so premiums and simulated risk "
            f"are too {direction}"
        )


def mean_rests_on_shape(spec: GlmSpec) -> bool:
    """Return whether the GLM's mean comes from the shape of a tail, and is not fitted to the amounts themselves.

    That is so for amounts whose family is fitted on a transformed scale, as the lognormal is, or has no variance
    function.
    """
    family_traits = traits(spec.named_family)
    return not spec.family.discrete and (family_traits.transform is not None or not family_traits.has_variance)


def fitted_to_observed_total(fit: GlmFit, data: PreparedData) -> float:
    """Return the total of a GLM's means, divided by the observed total of its rows."""
    totals = data.source.reduce(partial(_balance_sums, fit.predictive))
    return totals.fitted / totals.observed


def findings_on_total(fit: GlmFit, data: PreparedData) -> list[Finding]:
    """Return a finding if the GLM's means miss the observed total of its rows by over 10%, and by more than chance.

    There is none if a response is negative, or if the family's mean is infinite or cannot be worked out.
    """
    glm = fit.predictive
    try:
        if _is_clearly_balanced(fit, data):
            return []
        totals = data.source.reduce(partial(_balance_sums, glm))
        if not totals.gap_exceeds(MAX_RELATIVE_GAP):
            return []
        if mean_rests_on_shape(glm.spec):
            is_significant = _gap_exceeds_tail_noise(glm, data, totals)
        else:
            is_significant = totals.gap_exceeds_noise
    except MglmError:
        # A plugin's mean may not exist. Predicting says so, and the fit does not need it.
        return []

    if not is_significant:
        return []
    text = f"The {glm.spec.family.name} family's means {totals.describe_gap()}. {remedy_for_wrong_total(glm)}"
    return [Finding(FindingKind.MISFIT, text)]


def _is_clearly_balanced(fit: GlmFit, data: PreparedData) -> bool:
    """Return whether the fitted total is seen to be near the observed one, without a pass over all rows.

    If the fit has totals by level already, and no response is censored, they must agree within 10%. Otherwise a GLM
    without a deviance is tried on a subsample, which must agree within 4%. False means only that all rows must be
    looked at.
    """
    spec = fit.glm.spec
    if fit.totals and spec.censored is None:
        # The levels of any one term add up to the whole.
        totals_by_level = next(iter(fit.totals.values()))
        _exposure, observed, fitted = totals_by_level.sum(axis=1)
        return bool(abs(fitted - observed) <= MAX_RELATIVE_GAP * observed)
    if spec.has_deviance or data.subsample is None:
        return False

    # Without a deviance, each row's mean may take an integral, so a subsample is worth trying.
    subsample_totals = _balance_sums(fit.predictive, data.subsample)
    return subsample_totals.observed > 0 and not subsample_totals.gap_exceeds(MAX_SUBSAMPLE_GAP)


def _balance_sums(glm: Glm, block: Block) -> BalanceSums:
    """Return one block's observed and fitted totals. A censored response y counts as E[Y | Y ≥ y]."""
    rows = glm.spec.informative_rows(block)
    responses = completed_responses(glm, rows)
    means = glm.distribution(rows).mean()
    return BalanceSums.of(responses, means, _min_claim_counts(glm.spec, rows), rows)


def _min_claim_counts(spec: GlmSpec, rows: GlmRows) -> Array:
    """Return a lower bound on the number of claims behind each row's response.

    It is the response of a count, the exposure of a total that cannot be zero, and otherwise 1 for a positive response.
    """
    if spec.family.discrete and spec.family.has_likelihood:
        return rows.y
    if rows.exposure is not None and spec.family.has_likelihood and not spec.family.zero_mass:
        return np.maximum(rows.exposure, 1)
    return (rows.y > 0).astype(float)


class _CappedSums(NamedTuple):
    """The sums for comparing responses with their means when both are capped. Those of several blocks add up.

    Attributes:
        residual_sum: The sum of the weighted residuals min(y, cap) − E[min(Y, cap)].
        residual_squares: The sum of their squares.
        expected_above_largest: The number of rows that the fit expects above the largest observed response.
        n_censored: The number of censored rows.
    """

    residual_sum: float = 0.0
    residual_squares: float = 0.0
    expected_above_largest: float = 0.0
    n_censored: float = 0.0


def _gap_exceeds_tail_noise(glm: Glm, data: PreparedData, totals: BalanceSums) -> bool:
    """Return whether the gap between the observed and the fitted total is more than the luck of a heavy tail.

    Most samples from such a tail lack its largest claims, and a few have one. So the responses and their fitted
    distributions are capped at the second largest response. The totals must still differ in the same direction, by 2.5
    standard errors.

    A fitted total that is too high also counts in two other cases. It is over three times the observed total of at
    least 100 claims. Or no row is censored, and the fit expects so many claims above the largest one that to see none
    is significant.
    """
    if totals.n_claims >= _MIN_CLAIMS_TO_TRUST_TOTAL and totals.fitted > _MAX_FITTED_TO_OBSERVED * totals.observed:
        return True

    second_largest, largest = np.sort([0.0, *totals.largest_responses])[-2:]
    capped = data.source.reduce(partial(_capped_sums, glm, second_largest, largest))
    # If m claims are expected above the largest, the probability of seeing none is about exp(−m).
    lacks_large_claims = not capped.n_censored and capped.expected_above_largest > -np.log(SIGNIFICANCE_LEVEL)
    if totals.fitted > totals.observed and lacks_large_claims:
        return True

    direction = np.sign(totals.observed - totals.fitted)
    standard_error = np.sqrt(capped.residual_squares)
    return bool(direction * capped.residual_sum > _MAX_CAPPED_GAP_IN_ERRORS * standard_error)


def _capped_sums(glm: Glm, cap: float, largest: float, block: Block) -> _CappedSums:
    """Return one block's sums of the residuals min(y, cap) − E[min(Y, cap)], and the rows expected above `largest`.

    Each limited mean would take an integral. So it is approximated as (1 − f) times the row's mean, where f = Σ E[max(Y
    − cap, 0)] / Σ E[Y] on a subsample. A response that is censored below the cap counts as E[min(Y, cap) | Y > y]. The
    result also has the number of censored rows.
    """
    rows = glm.spec.informative_rows(block)
    n_rows = rows.y.size
    if not n_rows:
        return _CappedSums()
    distribution = glm.distribution(rows)

    stride = max(n_rows // _N_ROWS_TO_INTEGRATE, 1)
    subsample = distribution.take(np.arange(0, n_rows, stride))
    fraction_above_cap = _stop_loss(subsample, cap).sum() / subsample.mean().sum()

    capped_y = np.minimum(rows.y, cap)
    is_censored = np.zeros(n_rows, bool) if rows.censored is None else rows.censored
    censored_below_cap = np.flatnonzero(is_censored & (rows.y < cap))
    if censored_below_cap.size:
        given_censoring = Truncated.above(distribution.take(censored_below_cap).untruncated, rows.y[censored_below_cap])
        capped_y[censored_below_cap] = given_censoring.mean() - _stop_loss(given_censoring, cap)

    residuals = np.asarray(product_or_none(capped_y - (1 - fraction_above_cap) * distribution.mean(), rows.weights))
    repeats = rows.block.repeat_counts
    return _CappedSums(
        residual_sum=weighted_sum(residuals, repeats),
        residual_squares=weighted_sum(residuals**2, repeats),
        expected_above_largest=weighted_sum(distribution.sf(np.full(n_rows, largest)), repeats),
        n_censored=weighted_sum(is_censored.astype(float), repeats),
    )


def _stop_loss(distribution: GlmDistribution, cap: float) -> Array:
    """Return each row's stop-loss premium E[max(Y − cap, 0)], as P(Y > cap) · (E[Y | Y > cap] − cap)."""
    limits = np.full(distribution.n_rows, cap)
    if isinstance(distribution, Truncated):
        # To exceed a cap below the point of truncation is the same event as to exceed that point.
        limits = np.maximum(limits, distribution.threshold)
    return np.nan_to_num(distribution.sf(limits) * (mean_beyond(distribution, limits) - cap))


def with_findings_on_joint_totals(
    two_stage: Sequence[MarginResult], joint: Sequence[MarginResult], data: PreparedData
) -> tuple[MarginResult, ...]:
    """Return the margins of a joint fit, with a finding on each GLM whose total the copula has moved far off.

    Such a GLM misses its observed total in the `joint` fit, but not in the `two_stage` fit, which ignores the copula.
    """
    margins = []
    for two_stage_margin, joint_margin in zip(two_stage, joint, strict=True):
        fits = []
        for two_stage_fit, fit in zip(two_stage_margin.fits, joint_margin.fits, strict=True):
            if findings_on_total(fit, data) and not findings_on_total(two_stage_fit, data):
                totals = data.source.reduce(partial(_balance_sums, fit.predictive))
                text = (
                    f"Under the joint fit, the means {totals.describe_gap()}. A wrong copula or family moves the means "
                    "of a joint fit. Use method='ifm', under which the copula moves no mean."
                )
                fit = replace(fit, findings=(*fit.findings, Finding(FindingKind.MISFIT, text)))
            fits.append(fit)
        margins.append(replace(joint_margin, fits=tuple(fits)))
    return tuple(margins)
