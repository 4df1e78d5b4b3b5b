"""The quantiles of large counts, from a table of each row's tail. A search would take longer the larger the count."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from mglm.distributions.univariate.distribution import Explicit
from mglm.numerics import Array

# The table is in the logit of the cdf, from minus this to plus this. A count's tails have no digits further out.
_DEPTH = 30.0
# Two neighbours get a knot between them if their logits are so far apart.
_WIDEST_GAP = 1.0
# They also do if a straight line missed the logit by so much at the last knot, unless they are already this close.
_MISS = 1e-4
_NARROWEST_GAP = 0.01
_LARGEST_COUNT = 2.0**53


@dataclass(frozen=True, eq=False)
class CountTable:
    """The `counts` of all rows, at rising `places`. A place is a logit, plus an offset for its row.

    The quantiles are exact where neighbouring counts are both in the table. Elsewhere their tails are right to about
    3e-5 of themselves.
    """

    places: Array
    counts: Array

    @classmethod
    def of(cls, count: Explicit, rows: Array) -> Self:
        """Return the table for these rows of a count, given that it is not zero."""
        knots = [(rows, np.zeros(rows.size), np.full(rows.size, -_DEPTH))]
        # An interval is its row, its two counts and their logits. The first ones end at the powers of two.
        intervals = []
        low = 0.0
        low_logits = knots[0][2]
        while rows.size:
            high = min(max(2 * low, 1.0), count.support.high, _LARGEST_COUNT)
            highs = np.full(rows.size, high)
            is_last = high in (count.support.high, _LARGEST_COUNT)
            logits = np.full(rows.size, _DEPTH) if is_last else np.maximum(_logits(count, rows, highs), low_logits)
            knots.append((rows, highs, logits))
            intervals.append(np.array([rows, np.full(rows.size, low), highs, low_logits, logits]))
            rows = rows[logits < _DEPTH]
            low_logits = logits[logits < _DEPTH]
            low = high

        todo = np.hstack(intervals)
        while todo.size:
            knot, todo = _bisected(count, todo)
            knots.append(knot)
        of_knots, counts, logits = map(np.concatenate, zip(*knots, strict=True))
        order = np.lexsort([counts, of_knots])
        return cls(_places(of_knots, logits)[order], counts[order])

    def __call__(self, rows: Array, tails: Array) -> Array:
        """Return the count that has each tail on each row, among the counts that are not zero."""
        logits = np.clip(-special.logit(tails), 0.01 - _DEPTH, _DEPTH - 0.01)
        return np.asarray(np.ceil(np.interp(_places(rows, logits), self.places, self.counts)))


def _places(rows: Array, logits: Array) -> Array:
    return 4 * _DEPTH * rows + logits


def _logits(count: Explicit, rows: Array, counts: Array) -> Array:
    assert count.claim_chance is not None
    tails = np.clip(np.nan_to_num(count.take(rows).sf(counts) / count.claim_chance[rows]), 0, 1)
    return np.asarray(np.clip(-special.logit(tails), -_DEPTH, _DEPTH))


def _bisected(count: Explicit, intervals: Array) -> tuple[tuple[Array, Array, Array], Array]:
    """Return a knot in the middle of each interval that has room for one, and the halves that need more knots."""
    _, lows, highs, low_logits, high_logits = intervals
    has_room = (highs - lows > 1) & (high_logits > low_logits)
    rows, lows, highs, low_logits, high_logits = intervals[:, has_room]
    rows = rows.astype(np.intp)
    middles = np.floor((lows + highs) / 2)
    logits = np.clip(_logits(count, rows, middles), low_logits, high_logits)

    gaps = high_logits - low_logits
    misses = np.abs(low_logits + gaps * (middles - lows) / (highs - lows) - logits)
    needs_more = (gaps > _WIDEST_GAP) | ((misses > _MISS) & (gaps > _NARROWEST_GAP))
    lower_halves = np.array([rows, lows, middles, low_logits, logits])[:, needs_more]
    upper_halves = np.array([rows, middles, highs, logits, high_logits])[:, needs_more]
    return (rows, middles, logits), np.hstack([lower_halves, upper_halves])
