"""The distribution of a response that is in the data only because it exceeds a threshold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mglm.base.generic import least_count
from mglm.base.interval import Interval, from_free, from_free_derivative, to_free
from mglm.distributions.traits import traits
from mglm.distributions.univariate.distribution import ExplicitDistribution, RowSelection, product_keeping_zeros
from mglm.distributions.univariate.parametric import Parametric
from mglm.numerics import Array
from mglm.numerics.keys import group_repeated_rows
from mglm.numerics.quadrature import solve_increasing, tail_integral
from mglm.numerics.series import SumOverCounts
from mglm.numerics.special import log1mexp

# A tail probability below this keeps too few digits when it is subtracted from 1.
_FAR_TAIL = 1e-7
# The same for the mean excess of an amount, which comes from an integral with fewer digits.
_FAR_TAIL_OF_AMOUNT = 0.01
# Where log P(Y > y) is above this, that probability is so near 1 that the cdf has more digits.
_LOG_NEARLY_ONE = -1e-4


@dataclass(frozen=True)
class Truncated(ExplicitDistribution):
    """A left-truncated distribution: that of Y given Y > t, for a threshold t on each row.

    Attributes:
        untruncated: The distribution of Y before truncation.
        threshold: Each row's t. For a count it is a whole number.
    """

    untruncated: Parametric
    threshold: Array

    @classmethod
    def above(cls, untruncated: Parametric, threshold: Array) -> Self:
        """Return the distribution of Y given Y > threshold. For a count, the threshold is rounded down."""
        if untruncated.is_discrete:
            threshold = np.floor(threshold)
        return cls(untruncated, threshold)

    def take(self, rows: RowSelection) -> Self:
        return type(self)(self.untruncated.take(rows), self.threshold[rows])

    @property
    def n_rows(self) -> int:
        return self.untruncated.n_rows

    @property
    def support(self) -> Interval:
        """Return the support before truncation, since the threshold differs from row to row."""
        return self.untruncated.support

    @property
    def is_discrete(self) -> bool:
        return self.untruncated.is_discrete

    @property
    def has_atoms(self) -> bool:
        return self.untruncated.has_atoms

    @cached_property
    def claim_probability(self) -> Array | None:
        """Return each row's P(Y > 0 | Y > t), for its threshold t; or None if no row's response can be exactly zero.

        It is 1 unless t is negative, so that zeros remain, or the row has no exposure.
        """
        has_atom_at_zero = self.has_atoms and self.support.low == 0
        if not has_atom_at_zero:
            return self.untruncated.zero_where_unexposed(None)

        probability = np.ones(self.n_rows)
        keeps_zeros = self.threshold < 0
        if keeps_zeros.any():
            probability = np.where(keeps_zeros, np.asarray(self.untruncated.claim_probability), probability)
        return self.untruncated.zero_where_unexposed(probability)

    def _on_distinct_rows(self, function: Callable[[Self], Array]) -> Array:
        """Return `function(self)`, which has a value for each row, working it out once for each distinct distribution.

        This saves time under a formula of factors, where many rows have the same parameters and the same threshold.
        """
        untruncated = self.untruncated
        inputs = [untruncated.mu, self.threshold, untruncated.exposure_scale, *untruncated.parameters.values()]
        if untruncated.predictor is not None:
            inputs.append(untruncated.predictor.eta)
        columns = [values for values in inputs if isinstance(values, np.ndarray) and values.ndim]

        groups = group_repeated_rows(columns)
        if groups is None:
            # Too few rows repeat another.
            return function(self)
        distinct_rows, group_of_row = groups
        return function(self.take(distinct_rows))[group_of_row]

    @cached_property
    def log_sf_at_threshold(self) -> Array:
        """Return log P(Y > t) before truncation, at each row's threshold t. It normalises the truncated density."""
        return self._on_distinct_rows(lambda distinct: _accurate_log_sf(distinct.untruncated, distinct.threshold))

    def logpdf(self, y: Array) -> Array:
        """Return the truncated log-density: log f(y) − log P(Y > t) above the threshold t, and −∞ elsewhere."""
        return np.where(y > self.threshold, self.untruncated.logpdf(y) - self.log_sf_at_threshold, -np.inf)

    def log_sf(self, y: Array) -> Array:
        """Return log P(Y > y | Y > t), which is log P(Y > y) − log P(Y > t) above the threshold t, and 0 elsewhere."""
        return np.minimum(_accurate_log_sf(self.untruncated, y) - self.log_sf_at_threshold, 0.0)

    def quantile(self, p: Array) -> Array:
        """Return the quantile given Y > t: the y whose tail probability before truncation is (1 − p) · P(Y > t).

        Where that tail probability is too small to be subtracted from 1, y is found by a search on its log.
        """
        log_tail = np.log1p(-p) + self.log_sf_at_threshold
        near_rows = np.flatnonzero(log_tail > np.log(_FAR_TAIL))
        far_rows = np.flatnonzero(log_tail <= np.log(_FAR_TAIL))

        y = np.full(p.size, np.nan)
        y[near_rows] = self.untruncated.take(near_rows).quantile(-np.expm1(log_tail[near_rows]))
        y[far_rows] = _far_quantile(self.untruncated.take(far_rows), log_tail[far_rows], self.threshold[far_rows])

        # Rounding must not put y at the threshold, or below it.
        lowest_value = self.threshold + 1 if self.is_discrete else np.nextafter(self.threshold, np.inf)
        return np.maximum(y, lowest_value)

    def tail_index(self) -> Array:
        """Return each row's tail index, which truncation on the left does not change."""
        return self.untruncated.tail_index()

    def min_tail_index(self) -> float:
        """Return the smallest tail index of any row, which truncation on the left does not change."""
        return self.untruncated.min_tail_index()

    def mean(self) -> Array:
        """Return E[Y | Y > t] for each row's threshold t. Rows with the same distribution share the work."""
        return self._on_distinct_rows(Truncated._mean_of_every_row)

    def _mean_of_every_row(self) -> Array:
        """Return E[Y | Y > t] = t + E(Y − t)⁺ / P(Y > t), for each row's threshold t.

        As a rule it uses E(Y − t)⁺ = E(Y) − t + E(t − Y)⁺, which holds however long the tail is. Far out in the tail
        those terms cancel, so there E(Y − t)⁺ is summed or integrated directly. A row without exposure gets zero.
        """
        exposure = self.untruncated.exposure_scale
        if exposure is not None:
            # The average y / exposure has the family's own support, over which the integrals run.
            of_average = Truncated(replace(self.untruncated, exposure=None), self.threshold / exposure)
            return product_keeping_zeros(exposure, of_average._mean_of_every_row())

        untruncated_mean = self.untruncated.mean()
        sf_at_threshold = np.exp(self.log_sf_at_threshold)
        lower_end = self.support.low
        t = np.maximum(self.threshold, lower_end)

        # Where t is the lower end of the support, E(t − Y)⁺ is zero. The other rows are overwritten below.
        if lower_end == 0:
            means = np.where(untruncated_mean == 0, 0.0, untruncated_mean / sf_at_threshold)
        else:
            means = t + (untruncated_mean - t) / sf_at_threshold

        is_inside = (t > lower_end) & np.isfinite(untruncated_mean) & np.isfinite(self.log_sf_at_threshold)
        far_tail = _FAR_TAIL if self.is_discrete else _FAR_TAIL_OF_AMOUNT
        is_far = (sf_at_threshold < far_tail) & (t > untruncated_mean)

        far_rows = np.flatnonzero(is_inside & is_far)
        if far_rows.size:
            mean_excess = self.take(far_rows)._partial_moment(direction=1)
            means[far_rows] = t[far_rows] + mean_excess

        near_rows = np.flatnonzero(is_inside & ~is_far)
        if near_rows.size:
            # These are E(Y) − t and E(t − Y)⁺, each divided by P(Y > t).
            mean_difference = (untruncated_mean - t)[near_rows] / sf_at_threshold[near_rows]
            lower_moment = self.take(near_rows)._partial_moment(direction=-1)
            means[near_rows] = t[near_rows] + mean_difference + lower_moment
        return means

    def _partial_moment(self, direction: int) -> Array:
        """Return a first partial moment of the untruncated Y about the threshold t, divided by P(Y > t).

        A `direction` of 1 gives E(Y − t)⁺ / P(Y > t), which is the mean excess. −1 gives E(t − Y)⁺ / P(Y > t).
        """
        if self.is_discrete:
            return self._partial_moment_by_sum(direction)
        return self._partial_moment_by_integral(direction)

    def _partial_moment_by_sum(self, direction: int) -> Array:
        """Return Σ |k − t| · P(Y = k) / P(Y > t), for a count Y before truncation and its threshold t.

        The sum is over the counts k > t if `direction` is 1, and over k ≤ t if it is −1.
        """

        def relative_probabilities(rows: Array, counts: Array) -> Array:
            """Return P(Y = count) / P(Y > t), for `counts` given as (rows, counts)."""
            cell_rows = np.repeat(rows, counts.shape[1])
            log_probabilities = self.untruncated.take(cell_rows).logpdf(counts.ravel())
            return np.exp(log_probabilities - self.log_sf_at_threshold[cell_rows]).reshape(counts.shape)

        def distances(rows: Array, counts: Array) -> Array:
            """Return |count − t|, for one count on each of these rows."""
            return np.abs(counts - self.threshold[rows])

        # The sum needs the total of the relative probabilities to know when to stop.
        if direction > 0:
            first_count = self.threshold + 1
            last_count = self.support.high
            total_probability = np.ones(self.n_rows)
        else:
            first_count = self.threshold
            last_count = self.support.low
            total_probability = np.expm1(-self.log_sf_at_threshold)
        return SumOverCounts(relative_probabilities, distances, first_count, total_probability, last_count).total()

    def _partial_moment_by_integral(self, direction: int) -> Array:
        """Return ∫ |y − t| · f(y) dy / P(Y > t), for the density f before truncation and the threshold t.

        The integral is over y > t if `direction` is 1, and over y < t if it is −1. Its variable is the distance from t
        on the free scale, where the support is the whole line: log y, for a positive amount.
        """
        untruncated = self.untruncated
        t = self.threshold
        free_threshold = to_free(self.support, t)
        density_may_jump = traits(untruncated.family).density_may_jump

        def integrand(free_distance: Array, rows: Array) -> Array:
            """Return the integrand on these rows, at this distance from t on the free scale, with its Jacobian."""
            y = from_free(self.support, free_threshold[rows] + direction * free_distance)
            distribution = untruncated.take(rows)
            log_factor = np.log(from_free_derivative(self.support, y)) - self.log_sf_at_threshold[rows]
            if density_may_jump:
                # By parts, the area under the tail probability is the same moment. It has only a kink at a jump.
                log_tail = distribution.log_sf(y) if direction > 0 else distribution.log_cdf(y)
                return np.exp(log_tail + log_factor)
            return np.abs(y - t[rows]) * np.exp(distribution.logpdf(y) + log_factor)

        with np.errstate(all="ignore"):
            # Mills's ratio, tail / density, is the distance over which the smaller tail falls. It spaces the nodes.
            log_smaller_tail = np.minimum(self.log_sf_at_threshold, log1mexp(self.log_sf_at_threshold))
            mills_ratio = np.exp(log_smaller_tail - untruncated.logpdf(t))
            decay_length = np.fmin(mills_ratio / from_free_derivative(self.support, t), 1.0)
            moments = tail_integral(integrand, decay_length)

        if untruncated.has_atoms and direction < 0 and not density_may_jump:
            # The integral of the density misses the atom at zero, which is t below the threshold.
            moments += t * np.exp(untruncated.logpdf(np.zeros(self.n_rows)) - self.log_sf_at_threshold)
        return moments


def _accurate_log_sf(distribution: Parametric, y: Array) -> Array:
    """Return log P(Y > y) for any y, even below the support, and accurately where that probability is near 1."""
    log_tails = np.zeros(y.size)

    # At the lowest value of the support, P(Y > y) = 1 − P(Y = y).
    lowest_rows = np.flatnonzero(y == distribution.support.low)
    if distribution.has_atoms and lowest_rows.size:
        log_atoms = np.minimum(distribution.take(lowest_rows).logpdf(y[lowest_rows]), 0)
        log_tails[lowest_rows] = log1mexp(log_atoms)

    inside_rows = np.flatnonzero(y > distribution.support.low)
    if inside_rows.size:
        log_tails[inside_rows] = distribution.take(inside_rows).log_sf(y[inside_rows])
        nearly_one = inside_rows[log_tails[inside_rows] > _LOG_NEARLY_ONE]
        log_tails[nearly_one] = log1mexp(distribution.take(nearly_one).log_cdf(y[nearly_one]))
    return log_tails


def _far_quantile(distribution: Parametric, log_tail: Array, threshold: Array) -> Array:
    """Return each row's smallest y with log P(Y > y) ≤ `log_tail`, by a search that starts at the `threshold`.

    It serves tails so small that the family's quantile function, which takes 1 − tail, would lose their digits.
    """
    support = distribution.support

    def log_tail_gap(y: Array, rows: Array) -> Array:
        """Return the wanted log tail less log P(Y > y). It rises with y, and crosses zero at the quantile."""
        return log_tail[rows] - _accurate_log_sf(distribution.take(rows), y)

    def is_reached(counts: Array, rows: Array) -> Array:
        """Return whether each count is at the quantile or above it. A gap that is NaN ends the search too."""
        return ~(log_tail_gap(counts, rows) < 0)

    def gap_on_free_scale(z: Array, rows: Array) -> Array:
        """Return `log_tail_gap` as a function of z, on the scale where the support is the whole line."""
        return log_tail_gap(from_free(support, z), rows)

    if distribution.is_discrete:
        first_count = np.maximum(threshold + 1, support.low)
        return least_count(is_reached, first_count, support.high)

    free_start = np.nan_to_num(to_free(support, threshold), posinf=0, neginf=0)
    return from_free(support, solve_increasing(gap_on_free_scale, free_start))
