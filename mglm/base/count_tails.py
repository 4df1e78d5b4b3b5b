"""The far tail of a count, added up from its probabilities at a cost that hardly grows with the tail's length."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from mglm.numerics import Array

# Takes counts, which are (terms, rows), and the numbers of those rows.
LogProbabilities: TypeAlias = Callable[[Array, Array], Array]

_FIRST_STRETCH = 16
# A longer stretch is sampled at so many equal steps. Where it still counts, Simpson's rule then has about 9 digits.
_STEPS = 256
# Rows that are added up together, so that the table of their terms stays small.
_ROWS = 2048
# A stretch that adds less than this share of the sum ends it.
_LOG_NEGLIGIBLE = np.log(1e-16)
# A tail that still counts so far out, and at so many times its start, falls as a power. Much further out, the
# log-factorials in a probability would cancel.
_POWER_COUNT = 2.0**24
_POWER_RATIO = 1024.0


def log_count_tail(log_probabilities: LogProbabilities, y: Array) -> Array:
    """Returns log P(Y > y), for whole numbers y so far out that the probabilities only fall."""
    log_tails = np.empty(y.size)
    for start in range(0, y.size, _ROWS):
        rows = np.arange(start, min(start + _ROWS, y.size))
        log_tails[rows] = _log_tails(log_probabilities, y[rows], rows)
    return log_tails


def _log_tails(log_probabilities: LogProbabilities, y: Array, rows: Array) -> Array:
    """Adds stretches of doubling length. Under a power tail their sums are a geometric series, which ends the sum."""
    total = np.full(y.size, -np.inf)
    previous = np.full(y.size, -np.inf)
    todo = np.arange(y.size)
    distance = 0.0
    while todo.size:
        length = max(distance, _FIRST_STRETCH)
        stretch = _log_stretch(log_probabilities, y[todo] + distance, length, rows[todo])
        total[todo] = np.logaddexp(total[todo], stretch)
        distance += length

        still_counts = stretch > total[todo] + _LOG_NEGLIGIBLE
        is_power = still_counts & (distance > np.maximum(_POWER_COUNT, _POWER_RATIO * y[todo]))
        ended = todo[is_power]
        log_ratio = np.minimum(stretch[is_power] - previous[ended], -1e-3)
        remainder = stretch[is_power] + log_ratio - np.log(-np.expm1(log_ratio))
        total[ended] = np.logaddexp(total[ended], remainder)

        previous[todo] = stretch
        todo = todo[still_counts & ~is_power]
    return total


def _log_stretch(log_probabilities: LogProbabilities, start: Array, length: float, rows: Array) -> Array:
    """Returns log P(start < Y ≤ start + length)."""
    if length <= _STEPS:
        offsets = np.arange(1.0, length + 1)
        weights = np.ones(offsets.size)
    else:
        step = length / _STEPS
        offsets = step * np.arange(_STEPS + 1)
        weights = _weights_of_sample(step)
    logs = log_probabilities(start + offsets[:, None], rows)
    return special.logsumexp(np.where(np.isnan(logs), -np.inf, logs), axis=0, b=weights[:, None])


def _weights_of_sample(step: float) -> Array:
    """Simpson's rule for a sum: exact for the whole numbers after the first point, if the terms are a parabola."""
    middle = (4 * step**2 - 1) / (3 * step)
    end = step - middle / 2
    weights = np.full(_STEPS + 1, 2 * end)
    weights[1::2] = middle
    weights[0] = end - 0.5
    weights[-1] = end + 0.5
    return weights
