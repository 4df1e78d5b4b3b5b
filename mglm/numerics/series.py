"""The mean of a function of a count: the sum, over every count, of its probability times the function's value there."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.errors import MglmError
from mglm.numerics import Array

# So many terms are worked out together, over all rows, which bounds the memory.
_TERMS_AT_ONCE = 2**17
# A sum may end once the counts that are left have less than this share of the probability.
_MAX_PROBABILITY_LEFT = 1e-7
# Before its probabilities underflow or its values overflow, a sum is finished as a geometric series. That happens at a
# probability below this, or a value above its inverse.
_EXTREME_PROBABILITY = 1e-150
# A sum that has not ended after so many terms is checked for whether it can.
_TERMS_BEFORE_CHECK = 1000
# By default, a sum that needs more terms than this is refused.
MAX_SERIES_TERMS = 10_000_000


class SeriesTerms(NamedTuple):
    """Some terms, P(count) · value(count), of the sums over counts of many rows.

    Attributes:
        n_rows: The number of rows that have a sum, whether or not they have a term here.
        rows: The row of each term.
        counts: The count of each term.
        probabilities: The probability of that count.
        values: The value at that count. A row's last value may be raised to stand for all the terms that would follow
            it, and may then be infinite.
    """

    n_rows: int
    rows: Array
    counts: Array
    probabilities: Array
    values: Array

    def sum_by_row(self, figures: Any) -> Any:
        """Return each row's sum over its terms of `figures`: a vector or a sparse matrix, with a line for each term."""
        n_terms = self.rows.size
        row_indicators = sparse.csr_array((np.ones(n_terms), (self.rows, np.arange(n_terms))), (self.n_rows, n_terms))
        return row_indicators @ figures


@dataclass(frozen=True)
class SumOverCounts:
    """The series Σ P(count) · value(count) of each of many rows, over the counts from `first` to `last`.

    Attributes:
        probabilities: `probabilities(rows, counts)` returns P(count), for counts of (rows, counts for each row).
        values: `values(rows, counts)` returns value(count), for two vectors that have an entry for each term.
        first: Each row's first count.
        total_probability: Each row's probability of all the counts from `first` to `last`. A row that has none is
            skipped.
        last: The last count. If it is below `first`, the sum runs downwards.
        tolerance: Once nearly all of the probability is in, a sum ends at a term below this share of the sum.
        check: Is called with the rows whose sums are slow to end, and may refuse them.
        max_terms: A sum that needs more terms is refused.
        too_long_message: The message of that refusal.
    """

    probabilities: Callable[[Array, Array], Array]
    values: Callable[[Array, Array], Array]
    first: Array
    total_probability: Array
    last: float = np.inf
    tolerance: float = 1e-13
    check: Callable[[Array], None] | None = None
    max_terms: int = MAX_SERIES_TERMS
    too_long_message: str = (
        f"A sum over counts needs more than {MAX_SERIES_TERMS:,} terms. Check the units of the counts and exposure."
    )

    def total(self) -> Array:
        """Return each row's Σ P(count) · value(count), which may be infinite."""
        totals = np.zeros(self.first.size)
        for terms in self.terms():
            totals += np.bincount(terms.rows, terms.probabilities * terms.values, terms.n_rows)
        return totals

    def terms(self) -> Iterator[SeriesTerms]:
        """Yield the terms of every row's Σ P(count) · value(count), in stretches of counts that grow longer.

        A row's sum ends in one of three ways. It converges: nearly all of its probability is in, and its last term is
        negligible. Or its numbers near the limits of floating point, and its last term is raised to stand for a
        geometric series. Or it reaches the last count. A row whose `total_probability` is zero has no terms. A sum that
        has not ended after `max_terms` terms raises `MglmError`.
        """
        n_rows = self.first.size
        directions = np.where(self.last < self.first, -1.0, 1.0)
        probability_left = np.array(self.total_probability, float)
        absolute_sums = np.zeros(n_rows)

        active = np.flatnonzero(self.total_probability)
        n_done = 0
        while active.size:
            # A stretch adds about a quarter to the terms so far, so few are wasted. It has two or more, for a ratio.
            length = int(np.clip(_TERMS_AT_ONCE // active.size, 2, max(4, n_done // 4)))
            counts, probabilities, values = self._next_stretch(active, directions[active], n_done, length)
            absolute_terms = np.abs(probabilities * values)
            absolute_sums[active] += absolute_terms.sum(axis=1)
            probability_left[active] -= probabilities.sum(axis=1)

            # Both tests are negated, so that a NaN ends a sum.
            is_exhausted = ~(probability_left[active] > _MAX_PROBABILITY_LEFT * self.total_probability[active])
            is_last_term_negligible = ~(absolute_terms[:, -1] > self.tolerance * absolute_sums[active])
            has_converged = is_exhausted & is_last_term_negligible

            nears_underflow = is_exhausted & (probabilities[:, -1] < _EXTREME_PROBABILITY)
            nears_overflow = np.abs(values[:, -1]) > 1 / _EXTREME_PROBABILITY
            is_extrapolated = nears_underflow | nears_overflow
            values[is_extrapolated, -1] *= _geometric_factor(absolute_terms[is_extrapolated])

            yield SeriesTerms(n_rows, np.repeat(active, length), counts.ravel(), probabilities.ravel(), values.ravel())

            is_at_last_count = counts[:, -1] == self.last
            active = active[~(has_converged | is_extrapolated | is_at_last_count)]
            if active.size:
                self._check_can_end(active, n_done, length)
            n_done += length

    def _next_stretch(self, rows: Array, directions: Array, n_done: int, length: int) -> tuple[Array, Array, Array]:
        """Return the next `length` counts of these rows' sums, their probabilities and values, each as (rows, length).

        Each row has had `n_done` terms. Its direction is 1 if its counts go up, and −1 if they go down. A stretch that
        would pass the last count repeats that count, with a probability of zero.
        """
        steps = n_done + np.arange(length, dtype=float)
        max_steps = np.abs(self.last - self.first[rows])[:, None]
        counts = self.first[rows, None] + directions[:, None] * np.minimum(steps, max_steps)

        probabilities = np.where(steps <= max_steps, self.probabilities(rows, counts), 0.0)
        values = self.values(np.repeat(rows, length), counts.ravel()).reshape(counts.shape)
        # An impossible count adds nothing, even if its value is infinite.
        return counts, probabilities, np.where(probabilities == 0, 0.0, values)

    def _check_can_end(self, rows: Array, n_done: int, length: int) -> None:
        """Refuse these rows' unfinished sums if they have too many terms, or if `check` finds that they cannot end.

        They had `n_done` terms before the last stretch of `length`. `check` is called once, when they become slow.
        """
        has_just_become_slow = n_done <= _TERMS_BEFORE_CHECK < n_done + length
        if self.check is not None and has_just_become_slow:
            self.check(rows)
        if n_done > self.max_terms:
            raise MglmError(self.too_long_message)


def _geometric_factor(absolute_terms: Array) -> Array:
    """Return the factor 1 / (1 − r) that makes the last term of each row's series stand for all later terms too.

    `absolute_terms` is (rows, terms). The series is taken to go on with the ratio r of its last two terms. If r is 1 or
    more, the series diverges and the factor is infinite.
    """
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(absolute_terms[:, -1] / absolute_terms[:, -2], nan=0.0)
        return np.where(ratios < 1, 1 / (1 - ratios), np.inf)
