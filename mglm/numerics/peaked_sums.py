"""Sums over k = 1, …, n of positive terms that have one peak, at a cost that hardly grows with n."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mglm.numerics import Array

# Returns the logs of some terms, from two vectors: the index of each term's sum, and each term's k.
LogTerms: TypeAlias = Callable[[Array, Array], Array]

# A sum is taken on at most about so many values of k. A normal peak then has two or more to a standard deviation.
_MAX_TERMS = 48
# A term whose log is so far below that of the peak is lost in rounding.
_NEGLIGIBLE_LOG_RATIO = 36.0
# Doubling the stride may change a sum by this share. The error at the stride itself is then about its fourth power.
_MAX_CHANGE_AT_DOUBLE_STRIDE = 1e-4


@dataclass(frozen=True, eq=False)
class PeakedSums:
    """Many sums over k, each held as those of its terms that matter. The terms of one sum follow those of the last.

    Attributes:
        n_terms: How many terms of each sum are held.
        k: The k of each term.
        log_terms: The log of each term. A term that stands for several neighbours is multiplied by their number.
    """

    n_terms: Array
    k: Array
    log_terms: Array

    @classmethod
    def with_strides(cls, max_k: Array, log_terms: LogTerms) -> "PeakedSums":
        """Return the sums over k = 1, …, `max_k` of terms that have one peak, each from a few dozen terms if possible.

        A long sum is cut to the stretch around its peak. If the peak is wide and smooth, only every few terms are
        taken: the error of that trapezoid rule falls exponentially with the width (Trefethen and Weideman, 2014).
        A sum that fails a check of that error takes every term of its stretch.

        Args:
            max_k: Each sum's last k, which is at least 1.
            log_terms: Returns the logs of some terms, from the index of each term's sum and each term's k.
        """
        first_k, last_k = _stretches_around_peaks(max_k, log_terms)
        strides = np.ceil((last_k - first_k + 1) / _MAX_TERMS)
        # The rule holds only if the terms die away on both sides.
        strides[(first_k == 1) | (last_k == max_k)] = 1.0
        sums = cls._on_grids(first_k, last_k, strides, log_terms)
        if (strides == 1).all():
            return sums

        # The rule with twice the stride takes every second term, and counts it twice.
        steps_from_first = (sums.k - first_k[sums.sum_of_term]) / strides[sums.sum_of_term]
        is_even_step = steps_from_first % 2 == 0
        share_of_even_steps = sums.average(is_even_step.astype(float))
        relative_change = np.abs(2 * share_of_even_steps - 1)
        is_inaccurate = (strides > 1) & (relative_change > _MAX_CHANGE_AT_DOUBLE_STRIDE)
        if not is_inaccurate.any():
            return sums
        return cls._on_grids(first_k, last_k, np.where(is_inaccurate, 1.0, strides), log_terms)

    @classmethod
    def in_full(cls, max_k: Array, log_terms: LogTerms) -> "PeakedSums":
        """Return the sums over k = 1, …, `max_k` of terms that have one peak, with every term that is not negligible.

        `log_terms` returns the logs of some terms, from the index of each term's sum and each term's k.
        """
        first_k, last_k = _stretches_around_peaks(max_k, log_terms)
        return cls._on_grids(first_k, last_k, np.ones(max_k.size), log_terms)

    @classmethod
    def _on_grids(cls, first_k: Array, last_k: Array, strides: Array, log_terms: LogTerms) -> "PeakedSums":
        """Return sums that each take the terms at k = first, first + stride, … up to last, times the stride.

        The three arrays have an entry for each sum. `log_terms` takes the index of each term's sum, and its k.
        """
        n_terms = ((last_k - first_k) // strides + 1).astype(np.intp)
        sum_of_term = np.repeat(np.arange(n_terms.size), n_terms)
        first_terms = np.cumsum(n_terms) - n_terms
        position_in_sum = np.arange(sum_of_term.size) - first_terms[sum_of_term]
        k = first_k[sum_of_term] + position_in_sum * strides[sum_of_term]
        return cls(n_terms, k, log_terms(sum_of_term, k) + np.log(strides)[sum_of_term])

    @cached_property
    def sum_of_term(self) -> Array:
        """For each term, the index of the sum that it belongs to."""
        return np.repeat(np.arange(self.n_terms.size), self.n_terms)

    @cached_property
    def _first_terms(self) -> Array:
        """For each sum, the index of its first term among the terms of all the sums."""
        return np.cumsum(self.n_terms) - self.n_terms

    @cached_property
    def log_totals(self) -> Array:
        """The log of each sum. Its largest term is taken out as a factor, so that the others do not all underflow."""
        log_peaks = np.maximum.reduceat(self.log_terms, self._first_terms)
        log_peaks = np.where(np.isfinite(log_peaks), log_peaks, 0.0)
        with np.errstate(divide="ignore"):
            relative_terms = np.exp(self.log_terms - log_peaks[self.sum_of_term])
            return log_peaks + np.log(np.add.reduceat(relative_terms, self._first_terms))

    @cached_property
    def _normalised_terms(self) -> Array:
        """Each term divided by its sum, so that the terms of a sum are probabilities of k."""
        with np.errstate(invalid="ignore"):
            return np.exp(self.log_terms - self.log_totals[self.sum_of_term])

    def average(self, values: Array) -> Array:
        """Return Σ term · value / Σ term for each sum, where `values` has an entry for each term."""
        return np.add.reduceat(self._normalised_terms * values, self._first_terms)

    def draw(self, rng: np.random.Generator) -> Array:
        """Return one random k for each sum, with a probability in proportion to its term.

        It is the Gumbel-max method: take the k whose log term is the largest after standard Gumbel noise is added.

        Only a k whose term is held can be drawn. So exact draws need sums from `in_full`, which skips no k near the
        peak.
        """
        noisy_logs = self.log_terms + rng.gumbel(size=self.k.size)
        is_largest = noisy_logs == np.maximum.reduceat(noisy_logs, self._first_terms)[self.sum_of_term]
        return np.maximum.reduceat(np.where(is_largest, self.k, 0.0), self._first_terms)


def _stretches_around_peaks(max_k: Array, log_terms: LogTerms) -> tuple[Array, Array]:
    """Return the first and last k outside which the terms of each sum over k = 1, …, `max_k` are negligible.

    The terms have one peak. They are tried on a coarse grid, and the stretch is cut to the grid points that matter and
    one more on each side. That is repeated for as long as the stretch is long and shrinks to less than half.
    `log_terms` returns the logs of some terms, from the index of each term's sum and each term's k.
    """
    n_grid_points = _MAX_TERMS // 2
    first_k = np.ones(max_k.size)
    last_k = np.array(max_k, float)

    active = np.flatnonzero(max_k > _MAX_TERMS)
    while active.size:
        widths = last_k[active] - first_k[active]
        grid = np.round(first_k[active, None] + widths[:, None] * np.linspace(0, 1, n_grid_points))
        logs = log_terms(np.repeat(active, n_grid_points), grid.ravel()).reshape(grid.shape)
        is_negligible = logs < logs.max(axis=1, keepdims=True) - _NEGLIGIBLE_LOG_RATIO

        # The first False, from either side, is the outermost grid point that matters.
        n_cut_below = np.maximum(is_negligible.argmin(axis=1) - 1, 0)
        n_cut_above = np.maximum(is_negligible[:, ::-1].argmin(axis=1) - 1, 0)
        lines = np.arange(active.size)
        first_k[active] = grid[lines, n_cut_below]
        last_k[active] = grid[lines, n_grid_points - 1 - n_cut_above]

        new_widths = last_k[active] - first_k[active]
        active = active[(new_widths >= _MAX_TERMS) & (new_widths < widths / 2)]
    return first_k, last_k
