"""Solves many small nonlinear least-squares problems at once, one for each draw of the parameters."""

from collections.abc import Callable

import numpy as np

from mglm.numerics import Array

# A function of trial points as (trials, problems, unknowns), and of the indices of those problems. It returns their
# residuals, as (trials, problems, residuals).
ResidualFunction = Callable[[Array, Array], Array]

# A problem has stalled when a step takes less than this share off the norm of its residuals.
_MIN_RELATIVE_GAIN = 2e-3
_MAX_ITERATIONS = 60
# The step of a forward difference, and the longest step of the search. The unknowns are on the scale of a predictor.
_DIFFERENCE_STEP = 1e-5
_MAX_STEP = 1.0
# The dampings that every iteration tries, as shares of the trace of JᵀJ.
_DAMPINGS = 10.0 ** np.array([-10.0, -7, -5, -3, -1])
# Is added to that trace, so that a Jacobian of zeros still gives a system that can be solved.
_TRACE_GUARD = 1e-12


def levenberg_marquardt(residuals_at: ResidualFunction, starts: Array, tolerances: Array) -> Array:
    """Return the least-squares solution of each of many problems, as (problems, unknowns), by Levenberg–Marquardt.

    Each iteration tries the steps −(JᵀJ + λI)⁻¹Jᵀr for several dampings λ, and takes the best. A problem is finished
    when its residuals r are small enough, or when no step takes 0.2% off their norm. There are at most 60 iterations. A
    problem that misses its tolerance keeps its best point, without an error.

    Args:
        residuals_at: The residuals, as a function of trial points and of the indices of their problems.
        starts: Trial points as (trials, problems, unknowns). Each problem starts from its best one.
        tolerances: For each problem, the norm of the residuals that is small enough.
    """
    identity = np.eye(starts.shape[2])
    active = np.arange(tolerances.size)
    solutions, residuals = _best_trials(starts, residuals_at(starts, active))

    for _ in range(_MAX_ITERATIONS):
        norms = np.linalg.norm(residuals, axis=1)
        active = active[norms[active] > tolerances[active]]
        if not active.size:
            break

        # Jᵀ by forward differences, as (problems, unknowns, residuals).
        nudged_points = solutions[active] + _DIFFERENCE_STEP * identity[:, None]
        differences = np.nan_to_num(residuals_at(nudged_points, active) - residuals[active])
        jacobians = differences.swapaxes(0, 1) / _DIFFERENCE_STEP
        gradients = jacobians @ residuals[active, :, None]
        gram_matrices = jacobians @ jacobians.swapaxes(1, 2)

        # One step for each damping, as (dampings, problems, unknowns). A step that is too long is shortened.
        dampings = _DAMPINGS[:, None] * (np.trace(gram_matrices, axis1=1, axis2=2) + _TRACE_GUARD)
        steps = -np.linalg.solve(gram_matrices + dampings[..., None, None] * identity, gradients[None])[..., 0]
        shortening = np.maximum(np.abs(steps).max(axis=2, keepdims=True) / _MAX_STEP, 1)
        trials = solutions[active] + steps / shortening

        best_points, best_residuals = _best_trials(trials, residuals_at(trials, active))
        has_gained = np.linalg.norm(best_residuals, axis=1) < (1 - _MIN_RELATIVE_GAIN) * norms[active]
        active = active[has_gained]
        solutions[active] = best_points[has_gained]
        residuals[active] = best_residuals[has_gained]
    return solutions


def _best_trials(trials: Array, residuals: Array) -> tuple[Array, Array]:
    """Return each problem's trial point with the least sum of squares, and its residuals. A NaN counts as infinite.

    `trials` is (trials, problems, unknowns), and `residuals` is (trials, problems, residuals).
    """
    norms = np.nan_to_num(np.linalg.norm(residuals, axis=2), nan=np.inf)
    best = norms.argmin(axis=0)
    problems = np.arange(trials.shape[1])
    return trials[best, problems], residuals[best, problems]
