"""The solver on a few parameters, in as few passes over the rows as it can.

Each parameter is on the scale where its range is the whole line, so the likelihood flattens towards its bounds. The
lengths below are on that scale, unless they are said to be in standard errors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from mglm.engine.derivatives import differentiate, stencil
from mglm.engine.newton import Point, Solver, Stop
from mglm.numerics import Array
from mglm.numerics.information import Information

# The log-likelihood at each of several points, all from one pass.
Objective: TypeAlias = Callable[[Sequence[Array]], Array]
# The log-likelihood of one parameter at a point, and its first two derivatives.
Expansion: TypeAlias = Callable[[float], Array]

# A search has converged within this many standard errors of the maximum.
_TOLERANCE = 5e-4
# A search that the noise of its differences stops within this many standard errors has also converged.
STALLED_TOLERANCE = 0.03
# A shorter Newton step than this is the last, since the error that it leaves is near its square.
_STEP_TOLERANCE = 2e-3
# The same on a sample, whose maximum is only a start.
_SAMPLE_STEP_TOLERANCE = 0.03
# A sample's maximum is near a bound if it is within one of this many equal parts of the range.
_PARTS_OF_RANGE = 10

# The longest Newton step. Further on, the surface may be too flat to come back from.
_MAX_STEP = 2.0
# A regular maximum of one parameter takes a few steps, but a parameter that diverges takes one for each unit of the
# way. So the first run is cut short, and its steps are little longer than those of a divergence.
_FIRST_RUN_STEPS = 5
_FIRST_RUN_MAX_STEP = 1.2
# The points that are tried between the bounds, if the start has no finite likelihood.
_N_GRID_POINTS = 25

# The step of a difference is this many standard errors, so that rounding cannot swamp it, within the two lengths below.
_DIFFERENCE_IN_STANDARD_ERRORS = 0.005
_MIN_DIFFERENCE_STEP = 1e-3
_MAX_DIFFERENCE_STEP = 0.1

# The equal steps by which a parameter is moved to its bound.
_STEPS_TO_BOUND = 4
# A gain in log-likelihood that is not worth leaving a bound for.
_NEGLIGIBLE_GAIN = 1e-6
# The most that the log-likelihood can truly gain on the way to a bound: a margin, plus a multiple of the squared Newton
# decrement. A likelihood that flattens exponentially gains that square once.
_PLAUSIBLE_GAIN_MARGIN = 0.1
_PLAUSIBLE_GAIN_MULTIPLE = 3

# The passes over all rows after which the cubic gives way to Newton's method.
_MAX_CUBIC_PASSES = 4
# The step of the difference that takes the sample's second derivative to its third.
_THIRD_DERIVATIVE_STEP = 0.01
# The cubic's last step must be this short, since the fourth derivative is left out.
_MAX_LAST_CUBIC_STEP = 0.04
# Even if the sample's third derivative is off by the first share, the result must be within so many standard errors.
_THIRD_DERIVATIVE_ERROR = 0.02
_CUBIC_TOLERANCE = 0.005


@dataclass(frozen=True)
class Optimum:
    """The result of a search for the maximum likelihood.

    Attributes:
        x: The parameters, each on the scale where its range is the whole line.
        value: The log-likelihood there.
        converged: Whether that is a maximum, inside the bounds or on them.
        information: The observed information, unless a parameter was moved towards a bound after Newton's method.
    """

    x: Array
    value: float
    converged: bool = True
    information: Information | None = None


def maximise(
    objective: Objective,
    start: Array,
    low: Array,
    high: Array,
    sample_objective: Objective | None = None,
    expansion: Expansion | None = None,
    sample_expansion: Expansion | None = None,
) -> Optimum:
    """Return the maximum of a log-likelihood of a few parameters, between the bounds `low` and `high`.

    If there is a sample, the search runs on it first. For one parameter, a cubic Taylor polynomial of the
    log-likelihood then usually finishes in one pass over all rows. Otherwise Newton's method runs on all rows. A search
    that fails raises no error, but its result is not marked `converged`.

    Args:
        objective: Gives the log-likelihood at several points, from one pass.
        start: The first parameters, each on the scale where its range is the whole line.
        low: The lower bound of each parameter, on that scale.
        high: The upper bound of each parameter.
        sample_objective: The same log-likelihood on a sample of the rows, scaled up to all of them.
        expansion: Gives the log-likelihood on all rows with its first two derivatives, in place of finite differences.
            It is used only if there is one parameter.
        sample_expansion: The same on the sample.
    """
    if start.size != 1:
        expansion = None
        sample_expansion = None
    start = np.clip(start, low, high)

    with np.errstate(all="ignore"):
        if sample_objective is not None:
            guess = _newton_search(sample_objective, sample_expansion, start, low, high, _SAMPLE_STEP_TOLERANCE)
            is_interior = np.minimum(guess.x - low, high - guess.x) > (high - low) / _PARTS_OF_RANGE

            if start.size == 1 and is_interior.all() and guess.converged:
                on_all_rows = expansion or expansion_by_differences(objective)
                on_sample = sample_expansion or expansion_by_differences(sample_objective)
                optimum = _finish_by_cubic(on_all_rows, on_sample, guess.x[0], low[0], high[0])
                if optimum is not None:
                    return optimum

            # A sample's optimum may sit near a bound, where the surface is too flat to leave.
            start = np.where(is_interior, guess.x, start)
        return _newton_search(objective, expansion, start, low, high, _STEP_TOLERANCE)


def expansion_by_differences(objective: Objective) -> Expansion:
    """Return a function that gives a log-likelihood of one parameter and two derivatives, by central differences."""

    def expansion(x: float) -> Array:
        values = objective([x + _MIN_DIFFERENCE_STEP * move for move in stencil(1)])
        derivatives = differentiate(list(values), [_MIN_DIFFERENCE_STEP])
        return np.array([derivatives.value, derivatives.first[0], derivatives.second[0, 0]])

    return expansion


def point_from_expansion(expansion: Expansion, x: Array) -> Point:
    """Return the solver's point for the one parameter in `x`. `expansion` gives the value and two derivatives there."""
    loglik, score, second_derivative = expansion(float(x[0]))
    return Point(x, loglik, np.array([score]), Information(np.array([[-second_derivative]])))


def _point_by_differences(objective: Objective, steps: Array, x: Array) -> Point:
    """Return the log-likelihood at `x` with its score and information, by central differences from one pass.

    `steps` has the step of each parameter's difference, and is updated in place for the next call. Each step becomes a
    small share of 1/√|information|, within fixed limits. So it is longer on a flat surface, where rounding would swamp
    the differences.
    """
    values = objective([x + steps * move for move in stencil(x.size)])
    derivatives = differentiate(list(values), list(steps))
    information = np.zeros((x.size, x.size))
    for (i, j), second_derivative in derivatives.second.items():
        information[i, j] = information[j, i] = -second_derivative

    best_steps = _DIFFERENCE_IN_STANDARD_ERRORS / np.sqrt(np.abs(information.diagonal()))
    steps[:] = np.clip(np.nan_to_num(best_steps, nan=0.0), _MIN_DIFFERENCE_STEP, _MAX_DIFFERENCE_STEP)
    return Point(x, float(derivatives.value), np.array(derivatives.first), Information(information))


def _newton_search(
    objective: Objective, expansion: Expansion | None, start: Array, low: Array, high: Array, step_tolerance: float
) -> Optimum:
    """Return the maximum between the bounds `low` and `high`, by up to three runs of Newton's method.

    Newton's method only creeps towards a maximum on a bound, because the likelihood flattens there. So after each run,
    a parameter that seems to diverge is moved towards its bound in long steps, and the next run starts from there. If
    `start` has no finite likelihood, the best point of a grid takes its place. If that has none either, the result has
    the value −∞ and is not `converged`.

    Args:
        objective: Gives the log-likelihood at several points, from one pass.
        expansion: For one parameter, may give the derivatives of the first run in place of finite differences.
        start: The first parameters.
        low: The lower bound of each parameter.
        high: The upper bound of each parameter.
        step_tolerance: A shorter step than this counts as convergence.
    """
    difference_steps = np.full(start.size, _MIN_DIFFERENCE_STEP)
    full_solver = Solver(
        likelihood=partial(_point_by_differences, objective, difference_steps),
        value=lambda trial: objective([trial])[0],
        low=low,
        high=high,
        max_step_length=_MAX_STEP,
        step_tolerance=step_tolerance,
    )
    first_solver = full_solver
    if start.size == 1:
        first_solver = replace(first_solver, max_steps=_FIRST_RUN_STEPS, max_step_length=_FIRST_RUN_MAX_STEP)
    if expansion is not None:
        first_solver = replace(first_solver, likelihood=partial(point_from_expansion, expansion))

    point = first_solver.at(start)
    if point is None:
        point = full_solver.at(_best_on_grid(objective, low, high))

    best = Optimum(start, -np.inf, converged=False)
    for solver in (first_solver, full_solver, full_solver):
        if point is None:
            break
        point = solver.run(point, _TOLERANCE)
        best = _move_towards_bounds(objective, point, low, high, step_tolerance)

        is_on_bound = (best.x <= low) | (best.x >= high)
        is_newtons_maximum = best.converged and best.information is not None
        another_run_would_repeat = solver is full_solver and np.array_equal(best.x, point.vector)
        if is_on_bound.all() or is_newtons_maximum or another_run_would_repeat:
            break

        # A parameter that has reached a bound is not moved in long steps again.
        low = np.where(is_on_bound, best.x, low)
        high = np.where(is_on_bound, best.x, high)
        point = full_solver.at(best.x)
    return best


def _best_on_grid(objective: Objective, low: Array, high: Array) -> Array:
    """Return the likeliest of some equally spaced points on the line from `low` to `high`, as a start."""
    grid = list(np.linspace(low, high, _N_GRID_POINTS))
    logliks = np.asarray(objective(grid))
    logliks = np.where(np.isfinite(logliks), logliks, -np.inf)
    return grid[int(np.argmax(logliks))]


def _move_towards_bounds(objective: Objective, point: Point, low: Array, high: Array, step_tolerance: float) -> Optimum:
    """Return the optimum at the `point` where Newton's method stopped, or nearer to a bound if that is as likely.

    A parameter is unsettled if its next step is not below `step_tolerance`, or its standard error is above 1. Each such
    parameter in turn is moved towards its bound in `low` or `high`, in a few equal steps, for as long as the
    log-likelihood `objective` does not fall. A rise far beyond what Newton's step promised is taken as rounding error,
    and ends the move too. The bound is the nearer one, or the one ahead if the solver ran out of steps.

    If no parameter is unsettled, a last tiny Newton step is taken. An optimum that was moved towards a bound has no
    information.
    """
    x = point.vector
    loglik = point.value
    step = point.step
    converged = point.stop == Stop.CONVERGED or (point.stop == Stop.STALLED and point.distance < STALLED_TOLERANCE)

    standard_errors = np.sqrt(point.information.inverse().variances()) if point.information.is_definite else np.inf
    is_interior = (x > low) & (x < high)
    is_unsettled = ((np.abs(step) >= step_tolerance) | (standard_errors > 1)) & is_interior
    if not is_unsettled.any():
        # So short a step leaves an error near its square, and is taken without another pass.
        last_step = step if np.abs(step).max() < step_tolerance else 0.0 * step
        last_gain = float(point.score @ last_step) / 2
        return Optimum(np.clip(x + last_step, low, high), loglik + last_gain, converged, point.information)

    # A far higher value at an extreme parameter is the rounding error of a simple formula, and not a second peak.
    max_plausible = point.value + _PLAUSIBLE_GAIN_MARGIN + _PLAUSIBLE_GAIN_MULTIPLE * point.decrement**2
    for i in np.flatnonzero(is_unsettled):
        # A search that was cut short goes on in its direction. Any other tries the nearer bound.
        is_upwards = step[i] > 0 if point.stop == Stop.OUT_OF_STEPS else x[i] > (low[i] + high[i]) / 2
        bound = high[i] if is_upwards else low[i]
        for position in np.linspace(x[i], bound, _STEPS_TO_BOUND + 1)[1:]:
            trial = np.where(np.arange(x.size) == i, position, x)
            trial_loglik = float(objective([trial])[0])
            if not loglik - _NEGLIGIBLE_GAIN <= trial_loglik <= max_plausible:
                break
            x = trial
            loglik = trial_loglik

    if x is point.vector:
        return Optimum(x, loglik, converged, point.information)
    all_on_bounds = bool(((x <= low) | (x >= high)).all())
    return Optimum(x, loglik, converged or all_on_bounds)


def _finish_by_cubic(on_all_rows: Expansion, on_sample: Expansion, x: float, low: float, high: float) -> Optimum | None:
    """Return the maximum likelihood of one parameter, usually in one pass, from the maximum `x` of a sample.

    The log-likelihood near x is taken as the cubic ℓ + ℓ′s + ℓ″s²/2 + ℓ‴s³/6. Its first three terms come from all rows,
    and ℓ‴ from the sample. Its maximum is at s = 2ℓ′ / (√(ℓ″² − 2ℓ′ℓ‴) − ℓ″).

    `on_all_rows` and `on_sample` each give ℓ, ℓ′ and ℓ″ at a point. The result is None if ℓ is not concave, if a step
    leaves the bounds `low` and `high`, or if a few passes are not enough.
    """
    for _ in range(_MAX_CUBIC_PASSES):
        loglik, first, second = on_all_rows(x)
        _, _, second_above = on_sample(x + _THIRD_DERIVATIVE_STEP)
        _, _, second_below = on_sample(x - _THIRD_DERIVATIVE_STEP)
        third = (second_above - second_below) / (2 * _THIRD_DERIVATIVE_STEP)

        discriminant = second**2 - 2 * first * third
        if not (second < 0 and np.isfinite(loglik + discriminant)):
            return None
        # If the cubic has no maximum, Newton's step is taken.
        step = 2 * first / (np.sqrt(discriminant) - second) if discriminant > 0 else -first / second
        x += float(np.clip(step, -1, 1))
        if not low < x < high:
            return None

        # The score's own standard deviation is √(−ℓ″).
        error_of_score = _THIRD_DERIVATIVE_ERROR * max(abs(third), -second) * step**2 / 2
        if abs(step) < _MAX_LAST_CUBIC_STEP and error_of_score < _CUBIC_TOLERANCE * np.sqrt(-second):
            loglik += step * (first + step * (second / 2 + step * third / 6))
            information = Information(np.array([[-second - third * step]]))
            return Optimum(np.array([x]), loglik, converged=True, information=information)
    return None
