"""Piecewise polynomial tables of smooth functions, with a checked error."""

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


@dataclass(frozen=True)
class OctaveTable:
    """A function of a positive number, by quadratic pieces that are found without taking a log.

    The leading bits of a float are its octave and its place within it, so a shift gives the piece.
    """

    shift: int
    first: int
    pieces: Array

    def __call__(self, x: Array) -> Array:
        """x must lie within the range that was tabulated."""
        index = x.view(np.int64) >> self.shift
        index -= self.first
        c = self.pieces.take(index, axis=0, mode="clip")
        value = c[:, 2] * x
        value += c[:, 1]
        value *= x
        value += c[:, 0]
        return value


def tabulate_octaves(function: Callable[[Array], Array], low: float, high: float) -> OctaveTable | None:
    """Good to 2e-8, or None. The pieces are fitted to a cubic table in log x, which needs far fewer evaluations."""
    if not 1e-140 < low < high < 1e140:
        return None
    smooth = tabulate(lambda z: function(np.exp(z)), np.log(low) - 0.008, np.log(high) + 0.008)
    for shift in range(45, 36, -1) if smooth else ():
        first, last = np.array([low, high]).view(np.int64) >> shift
        if last - first > 2**17 or smooth is None:
            break
        edges = (np.arange(first, last + 2) << shift).view(float)
        middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) * (np.sqrt(3) / 4)
        left, centre, right, check = smooth(np.log([middle - half, middle, middle + half, edges[:-1]]))
        slope, bend = (right - left) / (2 * half), (right + left - 2 * centre) / (2 * half**2)
        # Padded to four columns, which NumPy gathers faster than three.
        pieces = np.stack([centre - middle * (slope - bend * middle), slope - 2 * bend * middle, bend, bend], axis=1)
        table = OctaveTable(shift, int(first), pieces)
        if (np.abs(table(edges[:-1]) - check) <= 2e-8 * np.maximum(1.0, np.abs(check))).all():
            return table
    return None
