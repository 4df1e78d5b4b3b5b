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
    for count in (256, 1024, 4096, 16384, 65536)[tolerance < 1e-7 :]:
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
    """A function of a positive number, by pieces that are found without taking a log.

    The leading bits of a float are its octave and its place within it, so a shift gives the piece. Pieces are
    quadratic in double precision, and straight in single.
    """

    shift: int
    first: int
    pieces: Array

    def __call__(self, x: Array) -> Array:
        """x must lie within the range that was tabulated, and have the table's precision."""
        index = x.view(f"i{x.itemsize}") >> self.shift
        index -= self.first
        c = self.pieces.take(index, axis=0, mode="clip")
        value = c[:, -1] * x
        if x.itemsize == 8:
            value += c[:, 1]
            value *= x
        value += c[:, 0]
        return value


def tabulate_octaves(
    function: Callable[[Array], Array], low: float, high: float, single: bool = False
) -> OctaveTable | None:
    """Good to 2e-8, or in single precision to 4e-6 with a mean error near zero; or None.

    The pieces are fitted to a cubic table in log x, which needs far fewer evaluations.
    """
    kind, digits, reach, tolerance = (np.float32, 23, 1e30, 4e-6) if single else (np.float64, 52, 1e140, 2e-8)
    if not 1 / reach < low < high < reach:
        return None
    smooth = tabulate(lambda z: function(np.exp(z)), np.log(low) - 0.008, np.log(high) + 0.008, tolerance / 10)
    for shift in range(digits - 8, digits - 16, -1):
        bits = np.array([low, high], kind).view(f"i{np.dtype(kind).itemsize}") >> shift
        if smooth is None or bits[1] - bits[0] > 2**17:
            break
        edges = (np.arange(bits[0], bits[1] + 2, dtype=bits.dtype) << shift).view(kind)
        table = OctaveTable(shift, int(bits[0]), _pieces(smooth, edges.astype(float), single).astype(kind))
        check = smooth(np.log(edges[:-1:16], dtype=float))
        if (np.abs(table(edges[:-1:16].copy()) - check) <= tolerance * np.maximum(1.0, np.abs(check))).all():
            return table
    return None


def _pieces(smooth: Table, edges: Array, straight: bool) -> Array:
    """Through each piece's Gauss points, so that its error averages out."""
    middle, half = (edges[1:] + edges[:-1]) / 2, np.diff(edges) * np.sqrt(1 / 12 if straight else 3 / 20)
    left, right = smooth(np.log(middle - half)), smooth(np.log(middle + half))
    slope = (right - left) / (2 * half)
    if straight:
        return np.stack([(left + right) / 2 - middle * slope, slope], axis=1)
    centre = smooth(np.log(middle))
    bend = (right + left - 2 * centre) / (2 * half**2)
    # Padded to four columns, which NumPy gathers faster than three.
    return np.stack([centre - middle * (slope - bend * middle), slope - 2 * bend * middle, bend, bend], axis=1)
