"""Bands and knots that share out a covariate's rows or exposure, however many of its values are tied."""

import numpy as np

from mglm.numerics import Array

# A weight that exceeds an equal share by less than this fraction exceeds it only by rounding.
_SHARE_TOLERANCE = 1e-12
# This keeps a value that lies on a boundary from changing sides with the order of the sums. Its unit is a band.
_BOUNDARY_TOLERANCE = 1e-9
# For the sake of a shorter number, an edge may miss its place by one part in so many of the lightest band's weight.
_EDGE_PRECISION = 100
# So many significant digits tell any two floats apart.
_MAX_DIGITS = 17


def _capped_weights(weights: Array, n_bands: int) -> Array:
    """Return the weights of a covariate's distinct values, cut down so that none exceeds one band's share of their sum.

    A value cannot be split between bands. So a heavy value fills one band, and the other bands share what is left.
    """
    heaviest = np.sort(weights)[::-1][:n_bands]
    # Entry k is an equal share of the remaining weight, if the k heaviest values each have a band to themselves.
    remaining_weight = weights.sum() - np.cumsum(heaviest) + heaviest
    remaining_bands = n_bands - np.arange(heaviest.size)
    equal_shares = remaining_weight / remaining_bands

    n_heavy = np.argmax(heaviest <= equal_shares * (1 + _SHARE_TOLERANCE))
    return np.minimum(weights, equal_shares[n_heavy])


def band_ends(weights: Array, n_bands: int) -> Array:
    """Divide a covariate's values into bands of nearly equal weight, and return where each band but the last ends.

    A value goes to the band that holds the middle of its weight, on the scale of cumulative weight.

    Args:
        weights: The rows or the exposure of each distinct value, in ascending order of the values.
        n_bands: The number of bands wanted. If the values are no more than that, each is a band.

    Returns:
        The position of the last value in each band but the last.
    """
    if weights.size <= n_bands:
        return np.arange(weights.size - 1)
    weights = _capped_weights(weights, n_bands)
    mid_probabilities = (np.cumsum(weights) - weights / 2) / weights.sum()
    band_of_value = np.floor(mid_probabilities * n_bands + _BOUNDARY_TOLERANCE)
    return np.flatnonzero(np.diff(band_of_value))


def equal_weight_edges(values: Array, weights: Array, n_bands: int) -> tuple[float, ...]:
    """Return the edges between bands of nearly equal weight, as short numbers. A band includes its upper edge.

    For the sake of a shorter number, an edge may miss its place by a hundredth of the lightest band's weight.

    Args:
        values: A covariate's distinct values, in ascending order.
        weights: The rows or the exposure of each value.
        n_bands: The number of bands wanted. There may be fewer.
    """
    ends = band_ends(weights, n_bands)
    cumulative_weight = np.cumsum(weights)
    weight_to_edge = cumulative_weight[ends]
    band_weights = np.diff([0, *weight_to_edge, cumulative_weight[-1]])
    slack = band_weights.min() / _EDGE_PRECISION

    # Each edge may lie anywhere between two values. At the least, it has the gap between its band and the next.
    lowest = np.searchsorted(cumulative_weight, weight_to_edge - slack)
    highest = np.searchsorted(cumulative_weight, weight_to_edge + slack)
    highest = np.maximum(highest, ends + 1)
    return tuple(map(_shortest_number_between, values[lowest].tolist(), values[highest].tolist()))


def _shortest_number_between(low: float, high: float) -> float:
    """Return a number with few digits for the edge of a band, which is at least `low` and is below `high`.

    It is their midpoint, rounded as far as leaves it strictly between them. An edge equal to a value of the data is
    avoided, since another source may round that value differently. A whole number is safe from that, so `low` is
    returned if it is whole and `high` is within 1 of it. `low` is also returned if no float lies between the two.
    """
    if low.is_integer() and high - low <= 1:
        return low
    midpoint = (low + high) / 2
    for n_digits in range(1, _MAX_DIGITS + 1):
        rounded = float(f"{midpoint:.{n_digits}g}")
        if low < rounded < high:
            return rounded
    # The two are neighbouring floats.
    return low
