"""A penalised cubic spline. On a block it is a key, with at most four columns, however many coefficients it has."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mglm.data.block import Block
from mglm.data.columns import Labels, label_of
from mglm.design.banding import band_ends
from mglm.design.covariates import Covariate
from mglm.design.survey import NumericSummary, distinct_values
from mglm.errors import MglmError
from mglm.formula.variables import Variable
from mglm.numerics import Array
from mglm.numerics.keys import bands

# With more distinct values, tables of them against the other keys would cost more than four columns do.
_MAX_GRID_VALUES = 400
# Between two knots, a cubic spline is a combination of the four powers 1, t, t² and t³.
_N_POWERS = 4
# A smaller coefficient of such a power is rounding, and would only fill a sparse matrix.
_POLYNOMIAL_ROUNDING = 1e-13


class _KnotPositions(NamedTuple):
    """Where a block's values lie among a spline's knots. Each distinct value is worked out once.

    Attributes:
        value_of_row: The position of each row's value among the distinct values.
        interval: For each distinct value, the number of the interval between knots that holds it.
        fraction: For each distinct value, how far along that interval it lies, from 0 to 1.
    """

    value_of_row: Array
    interval: Array
    fraction: Array


@dataclass(frozen=True, eq=False)
class Smooth(Covariate):
    """The encoding of `s(x)`: a cubic spline with a penalty on differences of its coefficients, that is a P-spline.

    The basis is that of `bs`, less its value at the `centre`, which is the median of x. So the curve is zero there.

    On a block, the basis is never evaluated for each row. If x has few distinct values, a row has only a key for its
    value. Otherwise it has a key for its interval between knots, and the four powers of its position in that interval.

    Attributes:
        grid: The distinct values of x in the fit, if they are few. It serves only the rows of the fit.
    """

    grid: Array | None = field(default=None, repr=False)

    @classmethod
    def learn(cls, variable: Variable, summary: NumericSummary, n_rows: float) -> "Smooth":
        """Return the smooth of a variable, with knots that divide the rows of the fit as equally as ties allow.

        The curve is zero at the median. If the variable has at most 400 distinct values, they are kept as a grid on
        which the basis is tabulated. A constant variable is refused.

        Args:
            variable: The variable. Its `setting` is k, and the knots make at most k − 3 intervals.
            summary: The range and the histogram of its values in the fit.
            n_rows: Not used. A simple covariate needs it for its mean.
        """
        histogram = summary.histogram
        assert histogram is not None
        if histogram.values.size == 1:
            raise MglmError(
                f"{variable.key} has no curve to fit, since {variable.expression_text} is {summary.low:.10g} on every "
                "row. Remove the term."
            )

        # The lowest value is a knot already, so its rows claim no other.
        n_intervals = variable.setting - 3
        inner_knots = histogram.values[1:][band_ends(histogram.counts[1:], n_intervals)]
        knots = (summary.low, *inner_knots.tolist(), summary.high)
        (median,) = histogram.quantiles(np.array([0.5])).tolist()

        has_few_exact_values = histogram.values.size <= _MAX_GRID_VALUES and histogram.n_cut_bits == 0
        grid = histogram.values if has_few_exact_values else None
        return cls(variable, centre=median, knots=knots, grid=grid)

    def basis(self, x: Array) -> Array:
        """Return the basis B(x) − B(median) at the points `x`, as (points, basis functions). B is the B-splines."""
        b_splines = super().basis(np.append(x, self.centre))
        at_centre = b_splines[-1]
        return b_splines[:-1] - at_centre

    @cached_property
    def key_axis(self) -> Any:
        """Return the smooth's stand-in for a factor, which codes each row's value or its interval between knots."""
        return _SmoothKey(self)

    @cached_property
    def axes(self) -> tuple[Any, ...]:
        """Return what stands for the smooth on a block: a key, and four numeric columns unless the key is the value."""
        if self.grid is None:
            return (self.key_axis, _SmoothPowers(self))
        return (self.key_axis,)

    @cached_property
    def coding_of_axes(self) -> sparse.csr_array:
        """Return the sparse matrix from the smooth's compact form on a block to its basis functions.

        With a grid of values, it is the basis at each value. Otherwise it has a row for each interval between knots and
        each power of t, with the interval varying fastest. That row holds the coefficient of the power in every basis
        function, where t runs from 0 to 1 across the interval.
        """
        if self.grid is not None:
            return sparse.csr_array(self.basis(self.grid))

        # A cubic is determined by its values at four points, through their Vandermonde matrix.
        knots = np.array(self.knots)
        t = np.linspace(0, 1, _N_POWERS)
        points = knots[:-1] + t[:, None] * np.diff(knots)
        basis_at_points = self.basis(points.ravel()).reshape(_N_POWERS, -1)
        vandermonde = t[:, None] ** np.arange(_N_POWERS)
        coefficients = np.linalg.solve(vandermonde, basis_at_points)

        coefficients = np.where(np.abs(coefficients) < _POLYNOMIAL_ROUNDING, 0, coefficients)
        return sparse.csr_array(coefficients.reshape(-1, self.size))

    @property
    def roughness(self) -> Array:
        """Return the matrix D for which |Dβ|² is the penalty on the curve's roughness, as (differences, coefficients).

        D takes second differences of the coefficients that allow for uneven knots, so that a straight line has none.
        Each coefficient is placed at its Greville abscissa, the mean of three knots. Each change of slope between those
        points is multiplied by the local spacing, so a curve may bend sooner where the rows are dense.
        """
        knots = np.pad(self.knots, 2, mode="edge")
        abscissae = (knots[:-2] + knots[1:-1] + knots[2:]) / 3
        slopes = np.diff(np.eye(abscissae.size), axis=0) / np.diff(abscissae)[:, None]
        neighbour_distances = abscissae[2:] - abscissae[:-2]
        second_differences = np.diff(slopes, axis=0) * neighbour_distances[:, None] / 2
        # The first B-spline is not in the basis.
        return second_differences[:, 1:]

    def locate(self, block: Block) -> _KnotPositions:
        """Return where a block's values lie among the knots. A value beyond the knots is taken at the nearer end."""
        value_of_row, values = distinct_values(block, self.variable.key)
        knots = np.array(self.knots)
        x = np.clip(values, knots[0], knots[-1])
        interval = bands(x, knots[1:-1])
        fraction = (x - knots.take(interval)) / np.diff(knots).take(interval)
        return _KnotPositions(value_of_row, interval, fraction)


@dataclass(frozen=True, eq=False)
class _SmoothKey:
    """The part of a smooth that acts as a factor in a design.

    Its levels are the smooth's grid of values if there is one, and otherwise the intervals between the knots.
    """

    smooth: Smooth

    @property
    def variable(self) -> Variable:
        """Return the numeric variable that is smoothed."""
        return self.smooth.variable

    @property
    def size(self) -> int:
        """Return the number of levels: the values on the smooth's grid, or else the intervals between its knots."""
        if self.smooth.grid is None:
            return len(self.smooth.knots) - 1
        return self.smooth.grid.size

    @cached_property
    def levels(self) -> tuple[str, ...]:
        """Return a name for each level, which is only its number. A table of cells needs labels for its columns."""
        return tuple(map(label_of, range(self.size)))

    @cached_property
    def signature(self) -> str:
        """Return a hash that is equal for smooths that code every row alike, so that margins can share their keys."""
        points = self.smooth.grid
        if points is None:
            # The NaN tells these knots from a grid of the same numbers.
            points = np.array([np.nan, *self.smooth.knots])
        description = ascii(self.variable.key).encode() + points.tobytes()
        return hashlib.blake2b(description, digest_size=12).hexdigest()

    def is_already_coded(self, block: Block) -> bool:
        """Return False, since a smooth's column on the user's rows holds numbers, and not the codes of levels."""
        return False

    def codes(self, block: Block, owner: str) -> Array:
        """Return each row's level: the position of its value on the smooth's grid, or else its interval between knots.

        The grid has the distinct values of the fit, and a value that is not on it is not detected. `owner` is not used.
        A real factor needs it for its messages.
        """
        column = block.columns[self.variable.key]
        if isinstance(column, Labels):
            # A table of cells holds the codes themselves.
            return column.codes
        if self.smooth.grid is None:
            located = self.smooth.locate(block)
            return located.interval.take(located.value_of_row)
        value_of_row, values = distinct_values(block, self.variable.key)
        grid_position = np.searchsorted(self.smooth.grid, values).astype(np.int16)
        return grid_position.take(value_of_row)


@dataclass(frozen=True, eq=False)
class _SmoothPowers:
    """The part of a smooth that acts as a covariate in a design: four powers that span a cubic between two knots."""

    smooth: Smooth
    size = _N_POWERS

    def values(self, block: Block, centred: bool) -> Array:
        """Return 1, t, t² and t³ as (rows, 4), where t runs from 0 to 1 along a row's interval between knots.

        `centred` is not used. A simple covariate needs it.
        """
        located = self.smooth.locate(block)
        t = located.fraction
        powers_by_value = np.stack([np.ones(t.size), t, t**2, t**3], axis=1)
        return powers_by_value.take(located.value_of_row, axis=0)
