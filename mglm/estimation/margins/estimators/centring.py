"""Newton's method on a scale family's median, where μ itself lies far from the data.

Towards some limits, log μ must move exponentially fast to keep the median in place. That ridge is so curved that
straight steps along it number hundreds. In terms of the median it is nearly straight.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.engine.derivatives import by_differences
from mglm.engine.newton import Point, Solver
from mglm.numerics import Array

_STEP = 1e-4
_QUARTILES = np.array([0.25, 0.5, 0.75])


@dataclass(frozen=True, eq=False)
class OnMedian:
    """`ones` are the coefficients that add 1 to log μ on every row."""

    glm: Glm
    ones: Array

    def _log_quartiles(self, vector: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.log(self.glm.spec.family.quantile(_QUARTILES, np.ones(3), **self.glm.at(vector).parameters))

    def at(self, solver: Solver, point: Point) -> tuple[Solver, Point]:
        """Both for one step from this point. They are unchanged while μ lies among the data."""
        low, median, high = self._log_quartiles(point.vector)
        if not (self.glm.constants and abs(median) > 1.5 * (high - low)):
            return solver, point
        own = np.arange(self.ones.size, point.vector.size)

        def moved(change: Array) -> float:
            return self._log_quartiles(point.vector + np.r_[0 * self.ones, change])[1]

        _, slopes, second = by_differences(lambda move: moved(_STEP * move), [_STEP] * own.size)
        bends = np.array([[second[min(i, j), max(i, j)] for i in range(own.size)] for j in range(own.size)])
        if not np.isfinite(bends).all():
            return solver, point
        information = point.information.plus([(own, (point.score[: self.ones.size] @ self.ones) * bends)])
        return replace(solver, bend=self._bend(moved, median, np.array(slopes))), replace(
            point, information=information
        )

    def _bend(self, moved: Callable[[Array], float], median: float, slopes: Array) -> Callable[[Array], Array]:
        def bend(step: Array) -> Array:
            change = step[self.ones.size :]
            return np.r_[self.ones * (median + slopes @ change - moved(change)), 0 * change]

        return bend
