"""Newton's method on a scale family's median, where μ itself lies far from the data.

Towards some limits, log μ must move exponentially fast to keep the median in place. That ridge is so curved that
straight steps along it number hundreds. In terms of the median it is nearly straight.
"""

from dataclasses import dataclass, replace

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.engine.derivatives import central_differences
from mglm.engine.newton import Point, Solver
from mglm.numerics import Array
from mglm.numerics.information import AddedBlock

# The step of the differences of the median, on the scale where each constant's range is the whole line.
_DIFFERENCE_STEP = 1e-4
_QUARTILES = np.array([0.25, 0.5, 0.75])
# μ is far from the data if it is more than so many interquartile ranges from the median, on the log scale.
_MAX_INTERQUARTILE_RANGES = 1.5


@dataclass(frozen=True, eq=False)
class MedianCentring:
    """A change of parameters for a scale family, in which the log of the median takes the place of log μ.

    Attributes:
        glm: The GLM. Its vector has the coefficients of μ, and then only the family's constants.
        log_mu_shift: The coefficients that add 1 to log μ on every row.
    """

    glm: Glm
    log_mu_shift: Array

    def _log_quartiles(self, vector: Array) -> Array:
        """Return the logs of the three quartiles of y / μ, at the family's constants in this vector of parameters."""
        with np.errstate(all="ignore"):
            return np.log(self.glm.spec.family.quantile(_QUARTILES, np.ones(3), **self.glm.at(vector).parameters))

    def for_next_step(self, solver: Solver, point: Point) -> tuple[Solver, Point]:
        """Return the solver and the point, changed so that one Newton step from there acts on the median and not on μ.

        Let m(θ) be log(median / μ) at the family's constants θ. With log μ = log median − m(θ), the chain rule adds
        (∂ℓ/∂log μ) · m″ to the information of θ. After a step Δθ, log μ is also corrected by m(θ) + m′Δθ − m(θ + Δθ),
        which is what a straight step misses. Both are returned unchanged while log μ is within 1.5 interquartile ranges
        of the median of log y under the fitted distribution, or if m″ is not finite.

        Towards some limits of a scale family, the likelihood's ridge is very curved in μ, but nearly straight in the
        median.
        """
        lower_quartile, log_median, upper_quartile = self._log_quartiles(point.vector)
        is_mu_far = abs(log_median) > _MAX_INTERQUARTILE_RANGES * (upper_quartile - lower_quartile)
        if not (self.glm.free_constant_names and is_mu_far):
            return solver, point

        n_coefficients = self.log_mu_shift.size
        n_constants = point.vector.size - n_coefficients

        def log_median_after(change: Array) -> float:
            _, median, _ = self._log_quartiles(point.vector + np.append(np.zeros(n_coefficients), change))
            return median

        derivatives = central_differences(
            lambda move: log_median_after(_DIFFERENCE_STEP * move), [_DIFFERENCE_STEP] * n_constants
        )
        gradient = np.array(derivatives.first)
        hessian = np.empty((n_constants, n_constants))
        for (i, j), second_derivative in derivatives.second.items():
            hessian[i, j] = hessian[j, i] = second_derivative
        if not np.isfinite(hessian).all():
            return solver, point

        def step_correction(step: Array) -> Array:
            change = step[n_coefficients:]
            error_of_tangent = log_median + gradient @ change - log_median_after(change)
            return np.append(self.log_mu_shift * error_of_tangent, np.zeros(n_constants))

        score_of_log_mu = point.score[:n_coefficients] @ self.log_mu_shift
        columns_of_constants = np.arange(n_coefficients, point.vector.size)
        information = point.information.plus([AddedBlock(columns_of_constants, score_of_log_mu * hessian)])
        return replace(solver, step_correction=step_correction), replace(point, information=information)
