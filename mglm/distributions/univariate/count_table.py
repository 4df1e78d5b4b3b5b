"""The quantiles of large counts, from a table of each row's tail. A search would take longer the larger the count."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from mglm.distributions.univariate.distribution import ExplicitDistribution
from mglm.numerics import Array

# The table is in the logit of the cdf, from minus this to plus this. A count's tails have no digits further out.
_MAX_LOGIT = 30.0
# A look-up stays this far inside those ends, where several knots may have the same logit.
_LOGIT_MARGIN = 0.01
# Each row's logits are shifted by this from those of the row before. It exceeds their range, so rows never overlap.
_ROW_OFFSET = 4 * _MAX_LOGIT
# An interval is bisected again if its parent's logits were further apart than this.
_MAX_LOGIT_GAP = 1.0
# It also is if a straight line missed the logit at its parent's midpoint by so much, unless the gap was this small.
_MAX_INTERPOLATION_ERROR = 1e-4
_MIN_LOGIT_GAP = 0.01
# Above this, floating-point numbers do not hold every whole number.
_MAX_COUNT = 2.0**53


class _CountKnots(NamedTuple):
    """Knots of a table. Each has its row in `rows`, a count in `counts`, and the logit of the cdf there in `logits`."""

    rows: Array
    counts: Array
    logits: Array


class _CountIntervals(NamedTuple):
    """Intervals between two knots of a table. Each has a row, and a count and the logit of the cdf at both ends."""

    rows: Array
    low_counts: Array
    high_counts: Array
    low_logits: Array
    high_logits: Array

    def take(self, is_chosen: Array) -> "_CountIntervals":
        """Return the intervals that the mask chooses."""
        return _CountIntervals(*(values[is_chosen] for values in self))

    @classmethod
    def concatenate(cls, parts: "list[_CountIntervals]") -> "_CountIntervals":
        """Return the intervals of all these parts, end to end."""
        return cls(*(np.concatenate(values) for values in zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class CountTable:
    """The quantile functions of a count on some rows, given that it is not zero, in one table for interpolation.

    The quantiles are exact where neighbouring counts are both in the table. Elsewhere their tail probabilities have a
    relative error of about 3e-5.

    Attributes:
        positions: For each knot, the logit of the cdf plus an offset for the knot's row. They rise.
        counts: The count at each knot.
    """

    positions: Array
    counts: Array

    @classmethod
    def of(cls, count: ExplicitDistribution, rows: Array) -> Self:
        """Return the table of quantiles for these rows of the distribution `count`, given that it is not zero.

        The first knots are the powers of two. Intervals are then bisected until linear interpolation is accurate.
        """
        all_knots, intervals = _knots_at_powers_of_two(count, rows)
        while intervals.rows.size:
            midpoints, intervals = _bisect(count, intervals)
            all_knots.append(midpoints)

        knot_rows = np.concatenate([knots.rows for knots in all_knots])
        counts = np.concatenate([knots.counts for knots in all_knots])
        logits = np.concatenate([knots.logits for knots in all_knots])
        by_row_and_count = np.lexsort([counts, knot_rows])
        return cls(_table_positions(knot_rows, logits)[by_row_and_count], counts[by_row_and_count])

    def __call__(self, rows: Array, tails: Array) -> Array:
        """Return the smallest count k with P(N > k | N > 0) ≤ tail, for each pair of a row and a tail probability."""
        logits = np.clip(-special.logit(tails), _LOGIT_MARGIN - _MAX_LOGIT, _MAX_LOGIT - _LOGIT_MARGIN)
        fractional_counts = np.interp(_table_positions(rows, logits), self.positions, self.counts)
        return np.asarray(np.ceil(fractional_counts))


def _table_positions(rows: Array, logits: Array) -> Array:
    """Return each logit shifted by an offset for its row, so that one rising table can hold all the rows."""
    return _ROW_OFFSET * rows + logits


def _cdf_logits(count: ExplicitDistribution, rows: Array, counts: Array) -> Array:
    """Return the logit of P(N ≤ k | N > 0), within the table's limits, for each pair of a row and a count k."""
    assert count.claim_probability is not None
    tails = count.take(rows).sf(counts) / count.claim_probability[rows]
    tails = np.clip(np.nan_to_num(tails), 0, 1)
    return np.asarray(np.clip(-special.logit(tails), -_MAX_LOGIT, _MAX_LOGIT))


def _knots_at_powers_of_two(count: ExplicitDistribution, rows: Array) -> tuple[list[_CountKnots], _CountIntervals]:
    """Return knots at the counts 0, 1, 2, 4, 8, … for these rows of a distribution, and the intervals between them.

    A row's knots end where the logit of its cdf reaches the table's limit, or at the end of the support.
    """
    low_count = 0.0
    low_logits = np.full(rows.size, -_MAX_LOGIT)
    knots = [_CountKnots(rows, np.zeros(rows.size), low_logits)]
    intervals = []
    while rows.size:
        high_count = min(max(2 * low_count, 1.0), count.support.high, _MAX_COUNT)
        high_counts = np.full(rows.size, high_count)
        if high_count in (count.support.high, _MAX_COUNT):
            high_logits = np.full(rows.size, _MAX_LOGIT)
        else:
            high_logits = np.maximum(_cdf_logits(count, rows, high_counts), low_logits)
        knots.append(_CountKnots(rows, high_counts, high_logits))
        intervals.append(_CountIntervals(rows, np.full(rows.size, low_count), high_counts, low_logits, high_logits))

        is_unfinished = high_logits < _MAX_LOGIT
        rows = rows[is_unfinished]
        low_logits = high_logits[is_unfinished]
        low_count = high_count
    return knots, _CountIntervals.concatenate(intervals)


def _bisect(count: ExplicitDistribution, intervals: _CountIntervals) -> tuple[_CountKnots, _CountIntervals]:
    """Return a new knot in the middle of each interval of counts, and the halves that must be bisected again.

    `count` is the distribution. An interval gets no knot if it holds no whole number, or no probability. Its halves
    are bisected again if it was wide in the logit of the cdf, or if a straight line missed the logit at its midpoint.
    """
    has_room = (intervals.high_counts - intervals.low_counts > 1) & (intervals.high_logits > intervals.low_logits)
    rows, low_counts, high_counts, low_logits, high_logits = intervals.take(has_room)
    middle_counts = np.floor((low_counts + high_counts) / 2)
    middle_logits = np.clip(_cdf_logits(count, rows, middle_counts), low_logits, high_logits)

    logit_gaps = high_logits - low_logits
    interpolated_logits = low_logits + logit_gaps * (middle_counts - low_counts) / (high_counts - low_counts)
    is_inaccurate = np.abs(interpolated_logits - middle_logits) > _MAX_INTERPOLATION_ERROR
    needs_more_knots = (logit_gaps > _MAX_LOGIT_GAP) | (is_inaccurate & (logit_gaps > _MIN_LOGIT_GAP))

    lower_halves = _CountIntervals(rows, low_counts, middle_counts, low_logits, middle_logits)
    upper_halves = _CountIntervals(rows, middle_counts, high_counts, middle_logits, high_logits)
    halves = _CountIntervals.concatenate([lower_halves.take(needs_more_knots), upper_halves.take(needs_more_knots)])
    return _CountKnots(rows, middle_counts, middle_logits), halves
