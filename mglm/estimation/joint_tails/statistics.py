"""The statistics of the joint tails, and their distribution if the model is right.

A statistic is the sum of the rows' residuals h. Its mean moves with the error of the copula's estimate, and that error
is to first order a sum of the fit's scores e. So each row has a *part of the estimates*, ℓ = Cov(h, S) Cov(e, S)⁻¹ e,
where S is the score of the joint likelihood: the covariance of anything with S is the derivative of its mean.

- On the rows of the fit, the statistic is Σ (h − ℓ), which the error does not move. This is Neyman's C(α) test.
- On other rows, it is Σ h. The error then adds the variance of the fit's own rows' Σ ℓ, at the scale of the new rows.

All the covariances come from simulated rows, and nothing is refitted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.data.block import Block, max_rows_for_width
from mglm.data.source import Source, add_up
from mglm.distributions.model.stack import Stack
from mglm.estimation.joint_tails.clustering import design_effects
from mglm.estimation.joint_tails.pairs import PairGroup
from mglm.estimation.joint_tails.residuals import GroupScores, PairTerms, RowsUnderTest
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.saddlepoint import CompoundPoissonSum

# Scores whose correlation matrix has a singular value below this share of the largest are collinear.
_COLLINEAR = 1e-7
# A statistic that keeps less than this share of its variance, beside the estimates, only repeats what the fit did.
_MIN_SHARE_OF_VARIANCE = 1e-3
# A statistic with a smaller variance has none but for rounding: its tail is empty, or the copula is singular.
_MIN_VARIANCE = 1e-6
# One row that the model rules out has a residual of at least a half. Squares that add up to far less show none.
_MIN_SQUARES_OF_A_ROW = 0.01
# So many arrays of a block's length are held for each response.
_ARRAYS_PER_RESPONSE = 4
# A line's statistics are of the lower tail, of the upper tail, and of the lower given the upper.
_LOWER, _UPPER, _LOWER_GIVEN_UPPER = range(3)
_N_STATISTICS = 3
_TAIL_OF_STATISTIC = [_LOWER, _UPPER, _LOWER]


class LineTest(NamedTuple):
    """The test of one pair, or of the sum over all pairs. Each array has the lower tail and then the upper.

    Attributes:
        observed: The number of rows with both responses in the tail.
        expected: The number that the model expects.
        expected_given_margins: That number, scaled for the rows that each margin has in its own tail.
        p_values: The two-sided p-value of each tail alone.
        p_value: The p-value of both tails together.
        drift: How far a refit to these rows would move the expected numbers, in standard deviations of the residuals.
            It is near zero on the rows of the fit, and is not worked out on others.
    """

    observed: Array
    expected: Array
    expected_given_margins: Array
    p_values: Array
    p_value: float
    drift: float


class _Line(NamedTuple):
    """The rows' terms for one pair, or their sum over all pairs, with the `part_of_estimates` ℓ as (tails, rows)."""

    terms: PairTerms
    part_of_estimates: Array


class _NullDistribution(NamedTuple):
    """How one line's three statistics vary if the model is right.

    Attributes:
        contrasts: The matrix that takes the terms of the two tails to those of the statistics, as (3, tails).
        sums: The distribution of each statistic, or None for one that can tell nothing.
        residual_variances: The variance of the sum of the residuals in each tail.
        are_fixed: Whether the model leaves each statistic no room to vary. Such a one counts only if it does vary.
    """

    contrasts: Array
    sums: list[CompoundPoissonSum | None]
    residual_variances: Array
    are_fixed: Array


class _ObservedSums(NamedTuple):
    """Sums over the observed rows. Each array has a row for each line.

    Attributes:
        n_rows: The number of rows, with their repeats.
        observed: The number with both responses in each tail.
        expected: The number that the model expects.
        residuals: The sum of the residuals in each tail.
        statistics: The three statistics.
        squares: The sums of their terms' squares.
    """

    n_rows: float
    observed: Array
    expected: Array
    residuals: Array
    statistics: Array
    squares: Array


@dataclass(frozen=True, eq=False)
class JointTailTest:
    """The test of some pairs' joint tails. It has a *line* for each pair, and with several pairs a last for their sum.

    Attributes:
        stack: The model, which has no margins but those that the copula joins.
        groups: The pairs.
        share: The nominal probability of each tail.
        is_joint: Whether all the parameters were estimated together.
        held_out_ratio: The number of the tested rows over that of the fit's, or None if they are the fit's own rows.
        variance_factor: What each statistic's variance is multiplied by, for estimates that have no scores.
        coefficients: For each group, and each of its pairs, the (tails, scores) matrix that gives ℓ from the scores.
        nulls: The distribution of each line's statistics.
    """

    stack: Stack
    groups: Sequence[PairGroup]
    share: float
    is_joint: bool
    held_out_ratio: float | None
    variance_factor: float = 1.0
    coefficients: Sequence[Sequence[Array]] = field(default_factory=list)
    nulls: Sequence[_NullDistribution] = field(default_factory=list)

    def without_scores(self) -> "JointTailTest":
        """Return a cautious form of the test, which needs the likelihood of pairs and not that of whole rows.

        On the rows of the fit, efficient estimates can only lower a statistic's variance, so they are ignored. On other
        rows, they add at most the variance of the statistic on the fit's own rows, at the scale of the new ones.
        """
        groups = [replace(group, free_indices=()) for group in self.groups]
        return replace(self, groups=groups, variance_factor=1 + (self.held_out_ratio or 0))

    def calibrated(self, simulated: Block) -> "JointTailTest":
        """Return the test with its coefficients and null distributions, from weighted rows drawn from the model."""
        rows = RowsUnderTest(self.stack, simulated, self.share, self.is_joint)
        weights = simulated.repeat_counts_or_ones
        coefficients: list[list[Array]] = []

        def lines_of_pairs() -> Iterator[_Line]:
            for group in self.groups:
                scores = _scores_by_estimates(rows, group)
                instruments = _instruments(scores, weights)
                coefficients.append([])
                for terms in rows.terms(group):
                    coefficients[-1].append(terms.residuals @ instruments)
                    yield _Line(terms, coefficients[-1][-1] @ scores.of_fit)

        nulls = [self._null_distribution(line, weights) for line in _with_total(lines_of_pairs())]
        return replace(self, coefficients=coefficients, nulls=nulls)

    def _null_distribution(self, line: _Line, weights: Array) -> _NullDistribution:
        """Return the distribution of a line's statistics, from its terms on simulated rows with these weights."""
        residuals = line.terms.residuals
        residual_variances = np.maximum(residuals**2 @ weights, _MIN_VARIANCE)
        least_variances = np.maximum(_MIN_SHARE_OF_VARIANCE * residual_variances, _MIN_VARIANCE)
        count_variances = np.maximum((line.terms.observed - line.terms.expected) ** 2 @ weights, _MIN_VARIANCE)
        if self.held_out_ratio is None:
            values = residuals - line.part_of_estimates
        else:
            values = np.hstack([residuals, -self.held_out_ratio * line.part_of_estimates])
            weights = np.append(weights, weights / self.held_out_ratio)
            count_variances *= 1 + self.held_out_ratio

        covariance = (values * weights) @ values.T
        slope = 0.0
        if covariance[_UPPER, _UPPER] > least_variances[_UPPER]:
            slope = covariance[_LOWER, _UPPER] / covariance[_UPPER, _UPPER]
        contrasts = np.array([[1, 0], [0, 1], [1, -slope]])

        sums = [CompoundPoissonSum.binned(statistic, weights) for statistic in contrasts @ values]
        limits = least_variances[_TAIL_OF_STATISTIC]
        informative = [total if total.variance > limit else None for total, limit in zip(sums, limits, strict=True)]

        # Residuals that cannot vary under the model refute it if they do. But an error in a margin moves a few rows
        # across the edge of a tail, so they are allowed the variance of the plain count.
        are_fixed = residual_variances[_TAIL_OF_STATISTIC] <= _MIN_VARIANCE
        for k in np.flatnonzero(are_fixed):
            informative[k] = CompoundPoissonSum.of_unit_steps(count_variances[_TAIL_OF_STATISTIC[k]])
        return _NullDistribution(contrasts, informative, residual_variances, are_fixed)

    def on(self, source: Source[Block], cluster_keys: Sequence[Variable], has_selection: bool) -> list[LineTest]:
        """Return the result of each line on the observed rows. The test must have been calibrated.

        Args:
            source: The observed rows.
            cluster_keys: The columns whose rows may be dependent, or none.
            has_selection: Whether a response may be missing because of another. The simulated rows do not show that,
                so no statistic then gets less variance than the observed rows give it.
        """
        sums = source.reduce(self._sums_of_block)
        assert sums is not None
        means = sums.statistics / sums.n_rows
        centred_squares = sums.squares - means * sums.statistics
        effects = design_effects(cluster_keys, source, partial(self._centred_terms, means), centred_squares.ravel())

        # The margins explain the part of the gap that the residuals lack. It acts as a factor, as a rate's change does.
        explained = sums.observed - sums.expected - sums.residuals
        expected_given_margins = sums.expected * np.exp(explained / sums.expected)

        results = []
        for i, (null, dispersions) in enumerate(zip(self.nulls, effects.ratios.reshape(means.shape), strict=True)):
            normal_scores = np.full(_N_STATISTICS, np.nan)
            for k, total in enumerate(null.sums):
                is_as_fixed = null.are_fixed[k] and sums.squares[i, k] < _MIN_SQUARES_OF_A_ROW
                if total is None or is_as_fixed:
                    continue
                if has_selection:
                    total = total.with_variance_at_least(centred_squares[i, k])
                normal_scores[k] = total.normal_score(sums.statistics[i, k], self.variance_factor * dispersions[k])
            p_values = _two_sided_p_values(normal_scores, effects.df)
            p_value = _combined_p_value(p_values[[_UPPER, _LOWER_GIVEN_UPPER]])
            of_tails = np.nan_to_num(p_values[[_LOWER, _UPPER]], nan=1.0)
            parts_of_estimates = sums.residuals[i] - sums.statistics[i, [_LOWER, _UPPER]]
            drift = np.max(np.abs(parts_of_estimates) / np.sqrt(null.residual_variances))
            results.append(
                LineTest(sums.observed[i], sums.expected[i], expected_given_margins[i], of_tails, p_value, drift)
            )
        return results

    def _observed_lines(self, block: Block) -> Iterator[tuple[PairTerms, Array]]:
        """Yield each line's terms on a block of observed rows, with the terms of its three statistics as (3, rows)."""
        rows = RowsUnderTest(self.stack, block, self.share, self.is_joint)

        def lines_of_pairs() -> Iterator[_Line]:
            for group, coefficients in zip(self.groups, self.coefficients, strict=True):
                are_estimates_from_rows = self.held_out_ratio is None and group.free_indices
                scores = rows.scores_of_fit(group) if are_estimates_from_rows else None
                for terms, of_pair in zip(rows.terms(group), coefficients, strict=True):
                    yield _Line(terms, np.zeros(terms.residuals.shape) if scores is None else of_pair @ scores)

        for line, null in zip(_with_total(lines_of_pairs()), self.nulls, strict=True):
            yield line.terms, null.contrasts @ (line.terms.residuals - line.part_of_estimates)

    def _sums_of_block(self, whole_block: Block) -> _ObservedSums | None:
        """Return the sums of each line over a block of observed rows, or None if it has no rows."""
        parts = whole_block.split(max_rows_for_width(_ARRAYS_PER_RESPONSE * self.stack.dim))
        return add_up(self._sums_of_part(part) for part in parts if part.n_rows)

    def _sums_of_part(self, block: Block) -> _ObservedSums:
        """Return the sums of each line over some observed rows."""
        repeats = block.repeat_counts_or_ones
        by_line = [
            [values @ repeats for values in (*terms, statistics, statistics**2)]
            for terms, statistics in self._observed_lines(block)
        ]
        return _ObservedSums(block.n_rows_with_repeats, *map(np.array, zip(*by_line, strict=True)))

    def _centred_terms(self, means: Array, block: Block) -> Array:
        """Return each row's terms of all the lines' statistics less their `means`, as (lines × 3, rows)."""
        return np.vstack([statistics for _, statistics in self._observed_lines(block)]) - means.reshape(-1, 1)


def _scores_by_estimates(rows: RowsUnderTest, group: PairGroup) -> GroupScores:
    """Return the scores by a group's parameters. A given copula needs none: the margins do not move a residual."""
    if group.free_indices:
        return rows.scores(group)
    no_scores = np.zeros((0, rows.block.n_rows))
    return GroupScores(no_scores, no_scores)


def _instruments(scores: GroupScores, weights: Array) -> Array:
    """Return the (rows, scores) matrix that takes the rows' residuals h to Cov(h, S) Cov(e, S)⁻¹.

    That is a regression of h on the fit's scores e, with the likelihood's scores S as instruments. Scores that are
    collinear, or are zero on all rows, do no harm.
    """
    scales = np.sqrt(scores.of_fit**2 @ weights)
    scales[scales == 0] = 1
    weighted_instruments = (scores.of_likelihood * weights).T / scales
    covariance = scores.of_fit @ weighted_instruments / scales[:, None]
    return weighted_instruments @ np.linalg.pinv(covariance, _COLLINEAR) / scales


def _with_total(lines: Iterator[_Line]) -> Iterator[_Line]:
    """Yield the lines of the pairs, and then their sum if there are several. Only that sum is kept meanwhile."""
    first = next(lines)
    yield first
    total = first
    for line in lines:
        yield line
        total = add_up([total, line])
    if total is not first:
        yield total


def _two_sided_p_values(normal_scores: Array, df: float) -> Array:
    """Return the two-sided p-values of normal scores, whose variance was estimated with `df` degrees of freedom."""
    if np.isinf(df):
        return 2 * special.ndtr(-np.abs(normal_scores))
    return 2 * special.stdtr(df, -np.abs(normal_scores))


def _combined_p_value(p_values: Array) -> float:
    """Return the χ² test's p-value for uncorrelated statistics that have these p-values. A NaN stands for no test."""
    normal_scores = special.ndtri(p_values[~np.isnan(p_values)] / 2)
    if not normal_scores.size:
        return 1.0
    return float(special.chdtrc(normal_scores.size, normal_scores @ normal_scores))
