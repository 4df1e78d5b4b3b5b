"""Bands and knots that share out a covariate's rows or exposure, however many of its values are tied."""

import numpy as np

from mglm.numerics import Array


def _capped(amounts: Array, parts: int) -> Array:
    """With no value holding more than one part's share, so that the other parts share the rest."""
    largest = np.sort(amounts)[::-1][:parts]
    shares = (amounts.sum() - np.cumsum(largest) + largest) / (parts - np.arange(largest.size))
    return np.minimum(amounts, shares[np.argmax(largest <= shares * (1 + 1e-12))])


def band_ends(amounts: Array, parts: int) -> Array:
    """The position of the last value in each band but the last, where the bands have amounts as equal as can be."""
    if amounts.size <= parts:
        return np.arange(amounts.size - 1)
    amounts = _capped(amounts, parts)
    middles = (np.cumsum(amounts) - amounts / 2) / amounts.sum()
    # The allowance keeps a value that lies on a boundary from changing sides with the order of the sums.
    return np.flatnonzero(np.diff(np.floor(middles * parts + 1e-9)))


def equal_edges(values: Array, amounts: Array, parts: int) -> tuple[float, ...]:
    """Upper edges. Each may miss its place by a hundredth of a band, for the sake of a shorter number."""
    ends, total = band_ends(amounts, parts), np.cumsum(amounts)
    slack = np.diff([0, *total[ends], total[-1]]).min() / 100
    lows, highs = (np.searchsorted(total, total[ends] + by) for by in (-slack, slack))
    return tuple(map(_shortest, values[lows].tolist(), values[np.maximum(highs, ends + 1)].tolist()))


def _shortest(low: float, high: float) -> float:
    """From `low` to below `high`. Only a whole number may be `low` itself, which no other source rounds differently."""
    if low.is_integer() and high - low <= 1:
        return low
    options = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
    return next((x for x in options if low < x < high), low)
