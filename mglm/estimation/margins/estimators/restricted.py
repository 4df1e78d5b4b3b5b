"""Restricted maximum likelihood (REML) for a penalised GLM whose dispersion is fitted together with its mean.

That is the case under censoring, truncation or a formula for another parameter. Newton's method then gives the
dispersion that maximises the likelihood at the fitted effects, which is too low by (n − edf) / n. Smoothing parameters
that were chosen at that dispersion would take noise for an effect.
"""

from dataclasses import replace

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.engine.learning import tuning_tolerance, without_vanished_spreads
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, plain_of
from mglm.engine.smoothing import RemlState

# Each turn leaves a part of the distance, which is about a half where levels have two rows each.
_MOST_TURNS = 60
# In standard errors, for the coefficients between two updates of the smoothing parameters.
_NEAR = 1e-3
# A spread that was given is met to this relative error.
_NEARLY_HELD = 1e-3
# A penalty that outweighs the data by this factor leaves a level a credibility of about 0.1%.
_SMALL_SPREAD = 1e3


def reml_fit(glm: Glm, solver: Solver, penalty: Penalty, point: Point, rows: float) -> tuple[Penalty, Point]:
    """Return the penalty at its REML smoothing parameters, and the penalised maximum there.

    `solver` is that of the plain likelihood, and `point` is the maximum under `penalty`. The smoothing parameters and
    the coefficients are updated in turns. The result's `scale` is the factor n / (n − edf) on the dispersion.

    The turns also end where the likelihood is not concave, or after so many that each gains next to nothing. The last
    smoothing parameters are then kept. A spread is the standard deviation of a credibility term's effects.
    """
    mean_size = glm.beta.size

    def dispersion_factor(tuning: RemlState) -> float:
        return rows / max(rows - _edf_of_mean(tuning, mean_size), 1.0)

    tolerance = tuning_tolerance(penalty, point.information)
    trial = _reopened(RemlState(penalty, plain_of(point)))
    for _ in range(_MOST_TURNS):
        plain = replace(plain_of(point), steps=point.steps)
        given_dispersion = replace(plain, information=plain.information.uncoupled(mean_size))
        before = RemlState(trial, given_dispersion)
        if not before.total.is_definite:
            break
        after = before.holding(dispersion_factor(before), _NEARLY_HELD).improved(dispersion_factor, tolerance)
        is_last = after is before
        penalty = without_vanished_spreads(after) if is_last else after.penalty
        penalty = replace(penalty, scale=dispersion_factor(after))
        trial = penalty
        point = penalty.on(solver).run(penalty.at(plain), _NEAR)
        if is_last:
            break
    return penalty, point


def _reopened(tuning: RemlState) -> Penalty:
    """Return the penalty with each spread that had vanished set to a small one, from which it can grow again."""
    penalty = tuning.penalty
    small = np.minimum(penalty.strengths, _SMALL_SPREAD * tuning.pars)
    return replace(penalty, strengths=np.where(penalty.is_estimated_spread, small, penalty.strengths))


def _edf_of_mean(tuning: RemlState, mean_size: int) -> float:
    """Return the effective degrees of freedom of the mean's coefficients, which come first in the vector."""
    ridges = tuning.penalty.ridges
    is_of_mean = np.array([ridge.columns[0] < mean_size for ridge in ridges], bool)
    lost = np.array([ridge.rank for ridge in ridges]) - tuning.posterior.freedom
    return mean_size - float(lost[is_of_mean].sum())
