"""Tables that take a normal's or a gamma's pivot straight to a copula's scale, with one table for each whole weight.

A total over n claims has n times the precision of one claim. So a book of counts needs only a few tables, and a margin
without weights needs one. A look-up takes a tenth of the time of a gamma's cdf.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mglm.base.bounds import UNIFORM_EDGE, Scale, lazy_scale
from mglm.distributions.univariate.lazy_pivots import LazyPivot
from mglm.numerics import Array
from mglm.numerics.lazy import Lazy, evaluated, lazy, lazy_look_up
from mglm.numerics.tables import TOLERANCE, linear_pieces, quintic_pieces

# The numbers of intervals with which the tables are tried in turn.
_TABLE_SIZES = (256, 768)
# A position this far into a table, in steps, stands for the table's start.
_FIRST_POSITION = 1e-10
# A quintic piece at the middle of its interval is this combination of its coefficients.
_POWERS_OF_HALF = 0.5 ** np.arange(6)


class TabulatedArgument(NamedTuple):
    """A response x on a copula's scale, with its derivatives by the location and by log φ, as lazy columns.

    `is_beyond_edge` is 1 where the uniform was so near 0 or 1 that it was moved in. There, the derivatives are zero.
    """

    x: Lazy
    by_location: Lazy
    by_dispersion: Lazy
    is_beyond_edge: Lazy


@dataclass(frozen=True)
class ArgumentTables:
    """One table for each of the weights 1, 2, 3, …, end to end. Each has as many equal intervals of its own range.

    Attributes:
        pieces: For each interval, six coefficients of a quintic for the argument, and two of a line for its derivative
            by log φ.
        lows: The least pivot in each table.
        steps_per_unit: The number of intervals in one unit of the pivot, in each table.
    """

    pieces: Array
    lows: Array
    steps_per_unit: Array

    @classmethod
    def of(cls, is_gamma: bool, precisions: Array, scale: Scale, is_flipped: bool) -> "ArgumentTables | None":
        """Return the tables for these `precisions` and a copula's `scale`, or None if none are accurate enough.

        With `is_flipped`, the scale is applied to 1 − F(y).
        """
        if is_gamma:
            lows = np.log(special.gammaincinv(precisions, UNIFORM_EDGE) / precisions)
            highs = np.log(special.gammainccinv(precisions, UNIFORM_EDGE) / precisions)
        else:
            lows = special.ndtri(UNIFORM_EDGE) / np.sqrt(precisions)
            highs = -lows

        for n_intervals in _TABLE_SIZES:
            # Knots and midpoints alternate, from two steps below each range to three above it.
            steps = np.arange(-2, n_intervals + 3.25, 0.5)
            steps_per_unit = n_intervals / (highs - lows)
            pivots = lows[:, None] + steps / steps_per_unit[:, None]
            pivot = LazyPivot(is_gamma, lazy(precisions.repeat(steps.size)))
            log_u = pivot.log_tail(lazy(pivots.ravel()), is_upper=is_flipped, with_second_derivatives=False)
            x, x_by_log_u = lazy_scale(scale, log_u.value)
            columns = evaluated([x, x_by_log_u * log_u.by_dispersion], pivots.size)
            arguments, derivatives = (column.reshape(pivots.shape) for column in columns)

            quintics = quintic_pieces(arguments[:, ::2])
            at_midpoints = arguments[:, 5:-5:2]
            errors = np.abs(quintics @ _POWERS_OF_HALF - at_midpoints) / np.maximum(1, np.abs(at_midpoints))
            if errors.max() <= TOLERANCE and np.isfinite(derivatives).all():
                pieces = np.concatenate([quintics, linear_pieces(quintic_pieces(derivatives[:, ::2]))], axis=-1)
                return cls(pieces.reshape(-1, pieces.shape[-1]), lows, steps_per_unit)
        return None

    def look_up(self, pivots: Lazy, table_of_row: Array | None) -> TabulatedArgument:
        """Return the arguments at some `pivots`. `table_of_row` counts from zero, and is None if there is one table."""
        # A table has one piece more than intervals, which serves its upper end. The pivot falls as the location rises.
        n_pieces = len(self.pieces) // self.lows.size
        if table_of_row is None:
            high = self.lows[0] + (n_pieces - 1) / self.steps_per_unit[0]
            x, by_pivot, by_dispersion, is_beyond_edge = pivots.interpolate(self.pieces, self.lows[0], high)
            return TabulatedArgument(x, -by_pivot, by_dispersion, is_beyond_edge)

        steps_per_unit = lazy_look_up(self.steps_per_unit, table_of_row)
        steps = (pivots - lazy_look_up(self.lows, table_of_row)) * steps_per_unit
        is_inside = steps.is_between(0, n_pieces - 1)
        # A position right on a table's first knot could be rounded to the end of the table before it.
        within_table = steps.clip(_FIRST_POSITION, n_pieces - 1)
        positions = within_table + lazy_look_up(n_pieces * np.arange(self.lows.size, dtype=float), table_of_row)
        x, by_step, by_dispersion, _ = positions.interpolate(self.pieces, 0, len(self.pieces) - 1)
        return TabulatedArgument(x, -(by_step * steps_per_unit * is_inside), by_dispersion * is_inside, 1 - is_inside)
