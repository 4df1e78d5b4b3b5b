"""The far tail of a count, added up from its probabilities at a cost that hardly grows with the tail's length."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from mglm.numerics import Array

# Takes counts, which are (terms, rows), and the positions of those rows. Returns log P(Y = count) in the same shape.
LogProbabilities: TypeAlias = Callable[[Array, Array], Array]

# A tail is added up in stretches of consecutive counts. The first has so many.
_FIRST_STRETCH = 16
# A longer stretch is sampled at so many equal steps. Where it still counts, Simpson's rule then has about 9 digits.
_N_STEPS = 256
# Rows that are added up together, so that the table of their terms stays small.
_ROWS_AT_ONCE = 2048
# A stretch that adds less than this share of the sum ends it.
_LOG_NEGLIGIBLE = np.log(1e-16)
# A tail that still counts so far out, and at so many times its start, falls as a power. Much further out, the
# log-factorials in a probability would cancel.
_POWER_COUNT = 2.0**24
_POWER_RATIO = 1024.0
# The ratio of a geometric series is kept below 1, so that its sum is finite.
_MAX_LOG_RATIO = -1e-3


def log_count_tail(log_probabilities: LogProbabilities, y: Array) -> Array:
    """Return each row's log P(Y > y), for whole numbers y so far out that the probabilities only fall.

    `log_probabilities(counts, rows)` gives log P(Y = count) for a (terms, rows) array of counts on the rows named.
    """
    log_tails = np.empty(y.size)
    for start in range(0, y.size, _ROWS_AT_ONCE):
        rows = np.arange(start, min(start + _ROWS_AT_ONCE, y.size))
        log_tails[rows] = _log_tails(log_probabilities, y[rows], rows)
    return log_tails


def _log_tails(log_probabilities: LogProbabilities, y: Array, rows: Array) -> Array:
    """Return log P(Y > y) for a count, by adding up its probabilities in stretches of doubling length.

    A row ends when a stretch adds nothing more. If its tail is a power, the stretches' sums become a geometric series,
    and the rest of that series is added in closed form. `y` has a value for each of the `rows`, which are passed on to
    `log_probabilities(counts, rows)`.
    """
    log_total = np.full(y.size, -np.inf)
    log_previous_stretch = np.full(y.size, -np.inf)
    active = np.arange(y.size)
    distance = 0.0
    while active.size:
        length = max(distance, _FIRST_STRETCH)
        log_stretch = _log_stretch_probability(log_probabilities, y[active] + distance, length, rows[active])
        log_total[active] = np.logaddexp(log_total[active], log_stretch)
        distance += length

        still_counts = log_stretch > log_total[active] + _LOG_NEGLIGIBLE
        is_power = still_counts & (distance > np.maximum(_POWER_COUNT, _POWER_RATIO * y[active]))

        # With the ratio r from one stretch to the next, the later stretches add up to the last one times r / (1 − r).
        ended = active[is_power]
        log_ratio = np.minimum(log_stretch[is_power] - log_previous_stretch[ended], _MAX_LOG_RATIO)
        log_remainder = log_stretch[is_power] + log_ratio - np.log(-np.expm1(log_ratio))
        log_total[ended] = np.logaddexp(log_total[ended], log_remainder)

        log_previous_stretch[active] = log_stretch
        active = active[still_counts & ~is_power]
    return log_total


def _log_stretch_probability(log_probabilities: LogProbabilities, start: Array, length: float, rows: Array) -> Array:
    """Return log P(start < Y ≤ start + length) for a count Y, on each of the `rows`.

    A short stretch is added up count by count. A long one is sampled at equal steps, with Simpson's rule for sums.
    """
    if length <= _N_STEPS:
        offsets = np.arange(1.0, length + 1)
        weights = np.ones(offsets.size)
    else:
        step = length / _N_STEPS
        offsets = step * np.arange(_N_STEPS + 1)
        weights = _simpson_weights_for_sum(step)

    log_terms = log_probabilities(start + offsets[:, None], rows)
    log_terms = np.where(np.isnan(log_terms), -np.inf, log_terms)
    return special.logsumexp(log_terms, axis=0, b=weights[:, None])


def _simpson_weights_for_sum(step: float) -> Array:
    """Return the weights that turn a function's values at 0, step, 2·step, … into its sum over the whole numbers.

    The sum leaves out 0, and goes to the last point. This is Simpson's rule for a sum: it is exact if the function is
    a parabola on each panel of two steps.
    """
    middle_weight = (4 * step**2 - 1) / (3 * step)
    end_weight = step - middle_weight / 2

    # A point between two panels is an end of both.
    weights = np.full(_N_STEPS + 1, 2 * end_weight)
    weights[1::2] = middle_weight
    # The panels count half of the first term and half of the last. The sum has none of the first and all of the last.
    weights[0] = end_weight - 0.5
    weights[-1] = end_weight + 0.5
    return weights
