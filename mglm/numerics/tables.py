"""Piecewise polynomial tables of smooth functions, with a checked error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mglm.kernels import compiled
from mglm.numerics import Array

# Inverse Vandermonde matrices. They turn a function's values at s = −1, …, 2, or at s = −2, …, 3, into the coefficients
# of 1, s, s², … in the cubic or the quintic through those values. It is used between s = 0 and s = 1.
_CUBIC_FROM_VALUES = np.linalg.inv(np.vander(np.arange(-1.0, 3), increasing=True))
_QUINTIC_FROM_VALUES = np.linalg.inv(np.vander(np.arange(-2.0, 4), increasing=True))
# The intercept and the slope of the least-squares line through sᵏ on [0, 1], for k = 0, …, 5.
_LINES_THROUGH_POWERS = np.array([[4 / (k + 1) - 6 / (k + 2), 12 / (k + 2) - 6 / (k + 1)] for k in range(6)])
# The usual limit on a table's error, which is absolute for values below 1, and relative above.
TOLERANCE = 2e-9
# The numbers of intervals with which a table is tried in turn. A function that needs more gets no table.
_TABLE_SIZES = (256, 768, 2048, 8192, 32768)


@compiled
def quintic(pieces: Array, low: float, high: float, x: Array) -> Array:
    """Return a piecewise quintic at each x of a vector. An x outside [low, high] gets the value at the nearer end.

    `pieces` is (intervals + 1, 6). Line i has the coefficients of 1, s, …, s⁵ on the i-th of the equal intervals of
    [low, high], across which s runs from 0 to 1. The last line serves x = high.
    """
    n_intervals = len(pieces) - 1
    position = np.clip((x - low) * (n_intervals / (high - low)), 0, n_intervals)
    interval = np.nan_to_num(position).astype(np.intp)
    s = position - interval
    c = pieces.take(interval, axis=0).T
    return c[0] + s * (c[1] + s * (c[2] + s * (c[3] + s * (c[4] + s * c[5]))))


@compiled
def bicubic(values: Array, row_positions: Array, column_positions: Array) -> Array:
    """Return the bicubic interpolation of a matrix of values, from the 4 × 4 entries around each of some points.

    A point's two positions are fractional indices into the matrix: (2, 5.5) lies midway between [2, 5] and [2, 6].
    """
    first_row, row_weights = _cubic_weights(row_positions, values.shape[0])
    first_column, column_weights = _cubic_weights(column_positions, values.shape[1])

    interpolated = np.zeros(row_positions.shape)
    for i in range(4):
        along_row = sum(column_weights[j] * values[first_row + i, first_column + j] for j in range(4))
        interpolated += row_weights[i] * along_row
    return interpolated


def _cubic_weights(positions: Array, n_knots: int) -> tuple[Array, Array]:
    """Return the first of the four knots nearest to each position, and their weights in cubic interpolation.

    The knots are at 0, 1, …, n_knots − 1. The weights are Lagrange's, as (4, positions).
    """
    second_knot = np.clip(positions, 1, n_knots - 3).astype(np.intp)
    powers = np.vander(positions - second_knot, 4, increasing=True)
    return second_knot - 1, (powers @ _CUBIC_FROM_VALUES).T


def quintic_pieces(values: Array) -> Array:
    """Return the quintics through every six neighbours among some evenly spaced `values`, along their last axis.

    Each is for the middle interval of its six, across which s runs from 0 to 1. The result's last axis has the
    coefficients of 1, s, …, s⁵.
    """
    neighbours = np.arange(values.shape[-1] - 5)[:, None] + np.arange(6)
    return values[..., neighbours] @ _QUINTIC_FROM_VALUES.T


def linear_pieces(quintics: Array) -> Array:
    """Return the intercept and slope of the least-squares line through each quintic piece, on its interval."""
    return quintics @ _LINES_THROUGH_POWERS


@dataclass(frozen=True)
class LookupTable:
    """A smooth function on [low, high], as a quintic on each of many equal intervals. Beyond an end it is constant.

    The quintic on an interval goes through the function's values at the six nearest knots.

    Attributes:
        low, high: The ends of the range.
        pieces: The coefficients of 1, s, …, s⁵, where s runs from 0 to 1 across an interval, as (intervals + 1, 6).
            The last line serves the argument `high` itself.
    """

    low: float
    high: float
    pieces: Array

    @classmethod
    def from_values(cls, low: float, high: float, values: Array) -> "LookupTable":
        """Return the piecewise quintic on [low, high] through a function's values at evenly spaced knots.

        The knots start two steps below `low` and end three steps above `high`, so that every piece has six around it.
        """
        return cls(low, high, quintic_pieces(values))

    def __call__(self, x: Array) -> Array:
        """Return the tabulated function at x, which may have any shape."""
        return quintic(self.pieces, self.low, self.high, x.ravel()).reshape(x.shape)


def tabulate(
    function: Callable[[Array], Array],
    low: float,
    high: float,
    tolerance: float = TOLERANCE,
    max_intervals: int = _TABLE_SIZES[-1],
) -> LookupTable | None:
    """Return a piecewise quintic table of a function on [low, high], or None if no table is accurate enough.

    Ever finer tables are tried until one is within `tolerance` of the function at the midpoint of every interval. The
    error is absolute for values below 1, and relative above. The function must be smooth, and defined a little beyond
    both ends. A range that is empty or infinite gets no table, and no table has more than `max_intervals`.
    """
    if not (np.isfinite(low) and np.isfinite(high) and low < high):
        return None

    for n_intervals in _TABLE_SIZES:
        if n_intervals > max_intervals:
            break
        # Knots and midpoints alternate, from two steps below `low` to three steps above `high`.
        steps = np.arange(-2, n_intervals + 3.25, 0.5)
        x = low + (high - low) / n_intervals * steps
        knots = slice(None, None, 2)
        midpoints_in_range = slice(5, -7, 2)

        with np.errstate(all="ignore"):
            values = function(x)
            table = LookupTable.from_values(low, high, values[knots])
            exact = values[midpoints_in_range]
            errors = np.abs(table(x[midpoints_in_range]) - exact) / np.maximum(1.0, np.abs(exact))
        if errors.max() <= tolerance and np.isfinite(table.pieces).all():
            return table
    return None
