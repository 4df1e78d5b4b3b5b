"""Piecewise cubic tables of smooth functions, with a checked error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mglm.numerics import Array

# Power-series coefficients of the cubic through four values at −1, 0, 1 and 2.
_CUBIC = np.linalg.inv(np.vander([-1.0, 0.0, 1.0, 2.0], increasing=True))


@dataclass(frozen=True)
class Table:
    """A function on [low, high]. Arguments beyond the ends get the ends' values."""

    low: float
    high: float
    pieces: Array

    def __call__(self, x: Array) -> Array:
        count = self.pieces.shape[0] - 1
        position = x - self.low
        position *= count / (self.high - self.low)
        np.clip(position, 0, count, out=position)
        index = position.astype(np.intp)
        position -= index
        c = self.pieces.take(index, axis=0, mode="clip")
        value = c[..., 3] * position
        value += c[..., 2]
        value *= position
        value += c[..., 1]
        value *= position
        value += c[..., 0]
        return value


def tabulate(function: Callable[[Array], Array], low: float, high: float, tolerance: float = 2e-9) -> Table | None:
    """Doubles the knots until every midpoint is within the tolerance; None if that takes too many.

    The function must be defined a little beyond both ends.
    """
    if not (np.isfinite(low) and np.isfinite(high) and low < high):
        return None
    for count in (1024, 4096, 16384, 65536):
        x = low + (high - low) / count * np.arange(-1, count + 2.25, 0.5)
        with np.errstate(all="ignore"):
            values = function(x)
            table = Table(low, high, np.lib.stride_tricks.sliding_window_view(values[::2], 4) @ _CUBIC.T)
            middle = slice(3, -5, 2)
            error = np.abs(table(x[middle]) - values[middle]) / np.maximum(1.0, np.abs(values[middle]))
        if error.max() <= tolerance and np.isfinite(table.pieces).all():
            return table
    return None
