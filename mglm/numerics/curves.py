"""An increasing curve for each row: cubic between evenly spaced knots, and straight beyond them."""

from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# The curves are nearly straight, so Newton's method inverts them in a few steps.
_N_NEWTON_STEPS = 5
# A Newton step moves by at most so many knots, so that a flat stretch of a curve cannot throw it far away.
_MAX_NEWTON_STEP = 3
# A curve through values that have stopped rising gets this slope, so that its log is finite.
_MIN_SLOPE = 1e-6


class _CubicPieces(NamedTuple):
    """The piece a + bt + ct² + dt³ of a curve in which each of some points lies. All fields are (rows, points).

    Attributes:
        t: How far the point is into its piece, from 0 at the left knot to 1 at the right knot.
        overshoot: How far the point is beyond the outer knots, in the units of t. It is zero between those knots,
            and negative before the first.
        a, b, c, d: The coefficients.
    """

    t: Array
    overshoot: Array
    a: Array
    b: Array
    c: Array
    d: Array


class IncreasingCurves(NamedTuple):
    """An increasing function for each row: a cubic Hermite spline, which goes on as a straight line at both ends.

    Attributes:
        first_knot: The argument at each row's first knot, as (rows, 1).
        spacing: The distance between a row's neighbouring knots, as (rows, 1).
        values: The function at the knots, as (rows, knots).
        slopes: Its derivative at the knots, as (rows, knots).
    """

    first_knot: Array
    spacing: Array
    values: Array
    slopes: Array

    @classmethod
    def straight_lines(cls, intercepts: Array, slopes: Array) -> "IncreasingCurves":
        """Return the line intercept + slope · x for each row, with knots at 0 and 1. Both arguments are (rows, 1)."""
        return cls(
            first_knot=np.zeros(slopes.shape),
            spacing=np.ones(slopes.shape),
            values=np.hstack([intercepts, intercepts + slopes]),
            slopes=np.hstack([slopes, slopes]),
        )

    @classmethod
    def through(cls, knots: Array, values: Array) -> "IncreasingCurves":
        """Return the curves with these (rows, knots) `values`, at evenly spaced `knots` that all rows share.

        The slopes are central differences of the fourth order. They are cut to three times the lesser of the slopes to
        the two neighbouring knots, which keeps every piece rising (Fritsch and Carlson, 1980).
        """
        spacing = knots[1] - knots[0]
        secants = np.maximum(np.diff(values, axis=1) / spacing, _MIN_SLOPE)
        slopes = np.empty(values.shape)
        slopes[:, :2] = secants[:, :1]
        slopes[:, -2:] = secants[:, -1:]
        before = secants[:, 1:-2]
        after = secants[:, 2:-1]
        central = (7 * (before + after) - secants[:, :-3] - secants[:, 3:]) / 12
        lesser = np.minimum(before, after)
        slopes[:, 2:-2] = np.clip(central, lesser / 3, 3 * lesser)
        column = (len(values), 1)
        return cls(np.full(column, knots[0]), np.full(column, spacing), values, slopes)

    def take(self, rows: Array | slice) -> "IncreasingCurves":
        """Return the curves of some rows."""
        return IncreasingCurves(self.first_knot[rows], self.spacing[rows], self.values[rows], self.slopes[rows])

    def shift_and_stretch(self, shift: float, factor: float) -> "IncreasingCurves":
        """Return the curves with their x-axis stretched by `factor` about the middle knot, and then shifted.

        A curve g with the middle knot m becomes x ↦ g(m + (x − m − shift) / factor).
        """
        half_width = self.spacing * (self.values.shape[1] - 1) / 2
        first_knot = self.first_knot + half_width * (1 - factor) + shift
        return IncreasingCurves(first_knot, self.spacing * factor, self.values, self.slopes / factor)

    def _pieces_at(self, x: Array) -> _CubicPieces:
        """Return the cubic piece of each row's curve in which each x lies, and the position of x in that piece.

        A piece is the cubic that has the curve's values and slopes at both of its knots (Hermite interpolation).
        x is (rows, points), or broadcasts to that. An x beyond the outer knots gets the nearest piece.
        """
        n_rows, n_knots = self.values.shape
        position = (x - self.first_knot) / self.spacing
        clipped_position = np.clip(position, 0, n_knots - 1)
        piece = np.minimum(clipped_position.astype(np.intp), n_knots - 2)

        # The index of the piece's left knot in the flattened (rows, knots) arrays.
        left_knot = piece + n_knots * np.arange(n_rows)[:, None]
        left_value = self.values.take(left_knot)
        left_slope = self.slopes.take(left_knot) * self.spacing
        right_slope = self.slopes.take(left_knot + 1) * self.spacing
        rise = self.values.take(left_knot + 1) - left_value

        return _CubicPieces(
            t=clipped_position - piece,
            overshoot=position - clipped_position,
            a=left_value,
            b=left_slope,
            c=3 * rise - 2 * left_slope - right_slope,
            d=left_slope + right_slope - 2 * rise,
        )

    def __call__(self, x: Array) -> Array:
        """Return each row's curve at x, which is (rows, points) or broadcasts to that.

        It is the cubic a + bt + ct² + dt³ between knots. Beyond the outer knots, it follows the cubic's tangent.
        """
        t, overshoot, a, b, c, d = self._pieces_at(x)
        cubic = a + t * (b + t * (c + t * d))
        return cubic + overshoot * (b + t * (2 * c + 3 * t * d))

    def slope(self, x: Array) -> Array:
        """Return the derivative of each row's piecewise cubic at x, which is (rows, points) or broadcasts to that."""
        t, _, _, b, c, d = self._pieces_at(x)
        return (b + t * (2 * c + 3 * t * d)) / self.spacing

    def inverse(self) -> "IncreasingCurves":
        """Return each row's inverse function, as a curve with twice as many pieces.

        The new knots are evenly spaced between a curve's first and last values. Newton's method finds the x at which
        the curve takes each of those values. It starts as if the curve were straight, so the curve must be nearly so.
        """
        n_pieces = self.values.shape[1] - 1
        fractions = np.linspace(0, 1, 2 * n_pieces + 1)
        first_value = self.values[:, :1]
        rise = self.values[:, -1:] - first_value
        targets = first_value + rise * fractions

        x = self.first_knot + self.spacing * n_pieces * fractions
        max_step = _MAX_NEWTON_STEP * self.spacing
        for _ in range(_N_NEWTON_STEPS):
            newton_step = (targets - self(x)) / self.slope(x)
            x = x + np.clip(newton_step, -max_step, max_step)
        return IncreasingCurves(
            first_knot=first_value, spacing=rise / (2 * n_pieces), values=x, slopes=1 / self.slope(x)
        )
