"""What is learnt about a numeric column at the fit, and reused at prediction: its centre and scale, or its knots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.design.products import scatter_rows
from mglm.design.survey import NumericSummary
from mglm.errors import MglmError
from mglm.formula.variables import Variable
from mglm.numerics import Array

# Splines are cubic.
_DEGREE = 3


@dataclass(frozen=True, eq=False)
class Covariate:
    """The encoding of a numeric variable: as one column of the model matrix, or as a cubic regression spline.

    Attributes:
        variable: The column or expression that is read from each row.
        centre: The variable's mean in the fit. It may be subtracted to keep the information well conditioned.
        scale: The variable's greatest distance from that mean in the fit, by which it is divided.
        knots: A spline's knots, the two ends included. It is empty for one column. A spline is not centred or scaled.
    """

    variable: Variable
    centre: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()

    @classmethod
    def learn(cls, variable: Variable, summary: NumericSummary, n_rows: float) -> "Covariate":
        """Return the encoding of a numeric variable: a centre and a scale, or for `bs()` the knots of a spline.

        The centre is the mean. The scale is the greatest distance of a value from it, or 1 for a constant.

        Args:
            variable: The variable. A spline's `setting` is its degrees of freedom, or a tuple of its inner knots.
            summary: The range and the sum of its values in the fit. Only a spline's summary has a histogram.
            n_rows: The number of rows in that sum.
        """
        if summary.histogram is not None:
            if isinstance(variable.setting, tuple):
                return cls(variable, knots=_given_knots(variable, summary))
            return cls(variable, knots=_quantile_knots(variable, summary))

        # The mean of a constant column could differ from the constant by rounding.
        is_constant = summary.low == summary.high
        centre = summary.low if is_constant else summary.total / n_rows
        scale = max(summary.high - centre, centre - summary.low)
        if scale == 0:
            scale = 1.0
        return cls(variable.with_settled_kind(as_factor=False), float(centre), float(scale))

    @property
    def size(self) -> int:
        """Return the number of columns. A cubic spline on k knots has k + 2 B-splines, and leaves out the first."""
        return len(self.knots) + 1 if self.knots else 1

    @property
    def inputs(self) -> tuple["Covariate", ...]:
        """Return the encodings of the variables that are read from a row. For a covariate, that is only itself."""
        return (self,)

    def with_unexposed_rows_filled(self, exposed_block: Block, is_exposed: Array, owner: str) -> Array:
        """Return the variable on all the rows of a block, with a harmless value on the rows that have no exposure.

        Args:
            exposed_block: Only the rows that have exposure. The others get the covariate's centre.
            is_exposed: A mask of those rows among all the rows.
            owner: Not used. A factor needs it for its messages.
        """
        values = np.asarray(exposed_block.columns[self.variable.key])
        return scatter_rows(values, np.flatnonzero(is_exposed), is_exposed.size, fill=self.centre)

    def values(self, block: Block, centred: bool) -> Array:
        """Return the covariate's columns of the model matrix on a block, as (rows, columns).

        One column is (x − centre) / scale if it is `centred`, and otherwise x / scale. A spline's columns are its basis
        functions at x. Beyond the range of the fit, they keep their values at the nearer end.
        """
        x = np.asarray(block.columns[self.variable.key])
        if self.knots:
            # The basis is evaluated only once for each distinct value.
            value_of_row, distinct_x = pd.factorize(x)
            return self.basis(distinct_x).take(value_of_row, axis=0)
        centre = self.centre if centred else 0.0

        def standardised() -> Array:
            column = x - centre
            column /= self.scale
            return column[:, None]

        # Margins with the same covariate share its column, and so also their sums through it.
        return block.remember(("standardised", self.variable.key, centre, self.scale), standardised)

    def basis(self, x: Array) -> Array:
        """Return the cubic B-splines at the points `x`, as (points, basis functions), with `x` clipped to the knots.

        The B-splines add up to 1, which an intercept spans. So the first is left out, and the spline is then zero at
        its lowest knot.
        """
        if not x.size:
            return np.zeros((0, self.size))
        from scipy.interpolate import BSpline

        knots = np.pad(self.knots, _DEGREE, mode="edge")
        all_but_first = np.eye(self.size + 1)[:, 1:]
        return BSpline(knots, all_but_first, _DEGREE)(np.clip(x, knots[0], knots[-1]))


def _quantile_knots(variable: Variable, summary: NumericSummary) -> tuple[float, ...]:
    """Return the knots of `bs(x, df)`: the two ends of the data, and df − 3 knots at evenly spaced quantiles.

    The variable's `setting` is df. The `summary` has the range and the histogram of its values. If ties make two knots
    coincide, the quantiles are those of the distinct values instead. A variable with no more than df distinct values is
    refused.
    """
    assert summary.histogram is not None
    df = variable.setting
    distinct_values = summary.histogram.values
    if distinct_values.size <= df:
        raise MglmError(f"{variable.key} has only {distinct_values.size} distinct values. Lower its df, or use C().")

    probabilities = np.linspace(0, 1, df - 1)[1:-1]
    knots = np.array([summary.low, *summary.histogram.quantiles(probabilities), summary.high])
    if (np.diff(knots) <= 0).any():
        # One value holds so many rows that knots coincide. Spread them over the distinct values instead.
        knots[1:-1] = np.quantile(distinct_values, probabilities)
    return tuple(knots.tolist())


def _given_knots(variable: Variable, summary: NumericSummary) -> tuple[float, ...]:
    """Return the knots of `bs(x, knots=…)`: the user's inner knots, between the two ends of the data.

    The variable's `setting` has the inner knots. The `summary` has the range and the histogram of its values. A knot
    outside that range is refused, and so are more coefficients than there are distinct values.
    """
    assert summary.histogram is not None
    inner_knots = variable.setting
    for knot in inner_knots:
        if not summary.low < knot < summary.high:
            raise MglmError(
                f"{variable.key} has the knot {knot:.10g}, which is not inside the data's range of "
                f"{summary.low:.10g} to {summary.high:.10g}. Remove it: the two ends are knots already."
            )

    n_distinct = summary.histogram.values.size
    n_b_splines = len(inner_knots) + _DEGREE + 1
    if n_distinct < n_b_splines:
        raise MglmError(f"{variable.key} has only {n_distinct} distinct values. Give fewer knots, or use C().")
    return (summary.low, *inner_knots, summary.high)
