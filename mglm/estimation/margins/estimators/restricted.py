"""Restricted maximum likelihood (REML) for a penalised GLM whose dispersion is fitted together with its mean.

That is the case under censoring, truncation or a formula for another parameter. Newton's method then gives the
dispersion that maximises the likelihood at the fitted effects, which is too low by (n − edf) / n. Smoothing parameters
that were chosen at that dispersion would take noise for an effect.
"""

from dataclasses import replace

import numpy as np

from mglm.distributions.model.glm import Glm
from mglm.engine.newton import Point, Solver
from mglm.engine.penalty import Penalty, without_penalty
from mglm.engine.reml import RemlState, reml_tolerance

# Each turn leaves a part of the distance, which is about a half where levels have two rows each.
_MAX_TURNS = 60
# In standard errors, for the coefficients between two updates of the smoothing parameters.
_COEFFICIENT_TOLERANCE = 1e-3
# A spread that was given is met to this relative error.
_GIVEN_SPREAD_TOLERANCE = 1e-3
# A penalty that outweighs the data by this factor leaves a level a credibility of about 0.1%.
_IMBALANCE_OF_SMALL_SPREAD = 1e3


def reml_fit(glm: Glm, solver: Solver, penalty: Penalty, point: Point, n_rows: float) -> tuple[Penalty, Point]:
    """Return the penalty at its REML smoothing parameters, and the penalised maximum there.

    The smoothing parameters and the coefficients are updated in turns. The smoothing parameters are judged at the
    maximum likelihood dispersion times n / (n − edf), and the result's `scale` is that factor.

    The turns also end where the likelihood is not concave, or after `_MAX_TURNS` turns. The last smoothing parameters
    are then kept. A variance of random effects that had vanished starts from a small value, so that it can grow again.

    Args:
        glm: The GLM, whose dispersion is among the solver's parameters.
        solver: The solver of the unpenalised likelihood.
        penalty: The penalty that was chosen at the maximum likelihood dispersion.
        point: The maximum under that penalty.
        n_rows: The number n of rows that say something about the dispersion.
    """
    n_mean_coefficients = glm.beta.size

    def dispersion_factor(state: RemlState) -> float:
        return n_rows / max(n_rows - _edf_of_mean(state, n_mean_coefficients), 1.0)

    tolerance = reml_tolerance(penalty, point.information)
    start_penalty = _with_vanished_spreads_revived(RemlState(penalty, without_penalty(point)))
    for _ in range(_MAX_TURNS):
        # REML integrates over the mean's coefficients at a given dispersion, so their cross information is dropped.
        unpenalised = replace(without_penalty(point), steps=point.steps)
        given_dispersion = replace(unpenalised, information=unpenalised.information.uncoupled(n_mean_coefficients))
        before = RemlState(start_penalty, given_dispersion)
        if not before.information.is_definite:
            break

        after = before.with_given_spreads(dispersion_factor(before), _GIVEN_SPREAD_TOLERANCE)
        after = after.maximise_reml(dispersion_factor, tolerance)
        has_converged = after is before
        penalty = after.penalty_without_vanished_spreads() if has_converged else after.penalty
        penalty = replace(penalty, scale=dispersion_factor(after))

        point = penalty.penalised_solver(solver).run(penalty.at(unpenalised), _COEFFICIENT_TOLERANCE)
        if has_converged:
            break
        start_penalty = penalty
    return penalty, point


def _with_vanished_spreads_revived(state: RemlState) -> Penalty:
    """Return the penalty with each estimated spread that had vanished set to a small one, so that it can grow again.

    A spread is the standard deviation √(φ/λ) of a credibility term's effects. Its λ is capped at 1,000 times the value
    at which the penalty weighs as much as the data.
    """
    penalty = state.penalty
    capped = np.minimum(penalty.smoothing_parameters, _IMBALANCE_OF_SMALL_SPREAD * state.balanced_parameters)
    return replace(
        penalty, smoothing_parameters=np.where(penalty.is_estimated_spread, capped, penalty.smoothing_parameters)
    )


def _edf_of_mean(state: RemlState, n_mean_coefficients: int) -> float:
    """Return the effective degrees of freedom of the mean's coefficients, which come first in the vector.

    That is their number, less what each quadratic penalty on them takes away: its rank less its own effective degrees
    of freedom.
    """
    is_of_mean = np.array([ridge.columns[0] < n_mean_coefficients for ridge in state.penalty.ridges], bool)
    df_taken_away = state.ranks - state.posterior.edf
    return n_mean_coefficients - float(df_taken_away[is_of_mean].sum())
