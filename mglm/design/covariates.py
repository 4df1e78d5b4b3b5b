"""What is learnt about a numeric column at the fit, and reused at prediction: its centre and scale, or its knots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mglm.data.block import Block
from mglm.design.products import scatter
from mglm.design.survey import Values
from mglm.errors import MglmError
from mglm.formula.variables import Variable
from mglm.numerics import Array


@dataclass(frozen=True, eq=False)
class Covariate:
    """A numeric column, or a cubic spline of one if it has `knots` (the two ends included)."""

    variable: Variable
    centre: float = 0.0
    scale: float = 1.0
    knots: tuple[float, ...] = ()

    @classmethod
    def learn(cls, variable: Variable, found: Values, rows: float) -> "Covariate":
        if found.histogram is None:
            centre = found.low if found.low == found.high else found.total / rows
            return cls(variable.settled(False), float(centre), float(max(found.high - centre, centre - found.low) or 1))
        if isinstance(variable.setting, tuple):
            return cls(variable, knots=_given_knots(variable, found))
        distinct = found.histogram.values
        if distinct.size <= variable.setting:
            raise MglmError(f"{variable.key} has only {distinct.size} distinct values. Lower its df, or use C().")
        levels = np.linspace(0, 1, variable.setting - 1)[1:-1]
        knots = np.array([found.low, *found.histogram.quantiles(levels), found.high])
        if (np.diff(knots) <= 0).any():
            # One value holds so many rows that knots coincide; spread them over the distinct values instead.
            knots[1:-1] = np.quantile(distinct, levels)
        return cls(variable, knots=tuple(knots.tolist()))

    @property
    def size(self) -> int:
        return len(self.knots) + 1 if self.knots else 1

    @property
    def inputs(self) -> tuple["Covariate", ...]:
        return (self,)

    def excused(self, exposed: Block, asked: Array, owner: str) -> Array:
        """The column, with a usual value on the rows of which nothing is asked."""
        values = np.asarray(exposed.columns[self.variable.key])
        return scatter(values, np.flatnonzero(asked), asked.size, self.centre)

    def values(self, block: Block, centred: bool) -> Array:
        """(rows, size). Beyond the range of the fit, a spline keeps its value at the nearer end."""
        x = np.asarray(block.columns[self.variable.key])
        if not self.knots:
            return ((x - self.centre if centred else x) / self.scale)[:, None]
        index, distinct = pd.factorize(x)
        return self.basis(distinct).take(index, axis=0)

    def basis(self, x: Array) -> Array:
        """A spline's B-splines but the first, so that it is zero at its lowest knot."""
        if not x.size:
            return np.zeros((0, self.size))
        from scipy.interpolate import BSpline

        knots = np.pad(self.knots, 3, mode="edge")
        return BSpline(knots, np.eye(self.size + 1)[:, 1:], 3)(np.clip(x, knots[0], knots[-1]))


def _given_knots(variable: Variable, found: Values) -> tuple[float, ...]:
    assert found.histogram is not None
    if outside := [knot for knot in variable.setting if not found.low < knot < found.high]:
        raise MglmError(
            f"{variable.key} has the knot {outside[0]:.10g}, which is not inside the data's range of "
            f"{found.low:.10g} to {found.high:.10g}. Remove it: the two ends are knots already."
        )
    if (distinct := found.histogram.values.size) < len(variable.setting) + 4:
        raise MglmError(f"{variable.key} has only {distinct} distinct values. Give fewer knots, or use C().")
    return (found.low, *variable.setting, found.high)
