"""The solver on a few parameters, in as few passes over the rows as it can.

Each parameter is on the scale where its range is the whole line, so the likelihood flattens towards its bounds.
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

# In standard errors. A search that the noise of its differences stops within `NEAR_ENOUGH` has also converged.
_TOLERANCE, NEAR_ENOUGH = 5e-4, 0.03
# A gain in log-likelihood that is not worth leaving a bound for.
_NO_GAIN = 1e-6
# The shortest step of a difference.
_STEP = 1e-3


@dataclass(frozen=True)
class Optimum:
    x: Array
    value: float
    converged: bool = True
    information: Information | None = None


def maximise(
    objective: Objective,
    start: Array,
    low: Array,
    high: Array,
    rough: Objective | None = None,
    expansions: tuple[Expansion, Expansion | None] | None = None,
) -> Optimum:
    """The maximum within a box. `rough` is the same objective on a sample of the rows, scaled up to all of them.

    For one parameter, `expansions` may stand in for finite differences of the two objectives.
    """
    exact, near = expansions if expansions and start.size == 1 else (None, None)
    start = np.clip(start, low, high)
    with np.errstate(all="ignore"):
        if rough is not None:
            guess = _search(rough, near, start, low, high, close=0.03)
            inside = np.minimum(guess.x - low, high - guess.x) > (high - low) / 10
            if start.size == 1 and inside.all() and guess.converged:
                both = exact or expansion_of(objective), near or expansion_of(rough)
                if (found := _by_cubic(*both, guess.x[0], low[0], high[0])) is not None:
                    return found
            # A sample's optimum may sit near a bound, where the surface is too flat to leave.
            start = np.where(inside, guess.x, start)
        return _search(objective, exact, start, low, high, close=2e-3)


def expansion_of(objective: Objective) -> Expansion:
    def expansion(x: float) -> Array:
        value, (first,), second = differentiate(list(objective([x + _STEP * move for move in stencil(1)])), [_STEP])
        return np.array([value, first, second[0, 0]])

    return expansion


def expanded(expansion: Expansion, x: Array) -> Point:
    value, first, second = expansion(float(x[0]))
    return Point(x, value, np.array([first]), Information(np.array([[-second]])))


def _differenced(objective: Objective, steps: Array, x: Array) -> Point:
    """Lengthens the `steps` along which the surface is so flat that rounding would swamp the next differences."""
    value, first, second = differentiate(list(objective([x + steps * move for move in stencil(x.size)])), list(steps))
    matrix = np.zeros((x.size, x.size))
    for (i, j), entry in second.items():
        matrix[i, j] = matrix[j, i] = -entry
    steps[:] = np.clip(np.nan_to_num(0.005 / np.sqrt(np.abs(matrix.diagonal())), nan=0.0), _STEP, 0.1)
    return Point(x, float(value), np.array(first), Information(matrix))


def _search(
    objective: Objective, expansion: Expansion | None, x: Array, low: Array, high: Array, close: float
) -> Optimum:
    """Newton's method; and where that drifts towards a bound, a ladder to the bound and Newton's method again."""
    by_differences = partial(_differenced, objective, np.full(x.size, _STEP))
    solver = Solver(by_differences, lambda trial: objective([trial])[0], low, high, longest=2.0, close=close)
    # A regular maximum of one parameter takes a few steps. A drift takes one for each unit of the way.
    first = replace(solver, most_steps=5, longest=1.2) if x.size == 1 else solver
    first = first if expansion is None else replace(first, likelihood=partial(expanded, expansion))
    best = Optimum(x, -np.inf, converged=False)
    point = first.at(x) or solver.at(_finite_start(objective, low, high))
    for run in (first, solver, solver):
        if point is None:
            break
        point = run.run(point, _TOLERANCE)
        best = _along_ladders(objective, point, low, high, close)
        ends = (best.x <= low) | (best.x >= high)
        if ends.all() or (best.converged and best.information is not None):
            break
        if run is solver and np.array_equal(best.x, point.vector):
            break
        low, high = np.where(ends, best.x, low), np.where(ends, best.x, high)
        point = solver.at(best.x)
    return best


def _finite_start(objective: Objective, low: Array, high: Array) -> Array:
    grid = list(np.linspace(low, high, 25))
    values = np.asarray(objective(grid))
    return grid[int(np.argmax(np.where(np.isfinite(values), values, -np.inf)))]


def _along_ladders(objective: Objective, point: Point, low: Array, high: Array, close: float) -> Optimum:
    """Where the solver stopped, or further on for each parameter along which the likelihood goes on rising."""
    x, value, step = point.vector, point.value, point.step
    converged = point.stop == Stop.CONVERGED or (point.stop == Stop.STALLED and point.distance < NEAR_ENOUGH)
    errors = np.sqrt(point.information.inverse().variances()) if point.information.is_definite else np.inf
    loose = ((np.abs(step) >= close) | (errors > 1)) & (x > low) & (x < high)
    if not loose.any():
        # So short a step leaves an error near its square.
        short = step * (np.abs(step).max() < close)
        return Optimum(np.clip(x + short, low, high), value + point.score @ short / 2, converged, point.information)
    for i in np.flatnonzero(loose):
        upwards = step[i] > 0 if point.stop == Stop.OUT_OF_STEPS else x[i] > (low[i] + high[i]) / 2
        for rung in np.linspace(x[i], high[i] if upwards else low[i], 5)[1:]:
            trial = np.where(np.arange(x.size) == i, rung, x)
            found = float(objective([trial])[0])
            # A far higher value at so extreme a parameter is the rounding error of a plain formula, not a second peak.
            if not value - _NO_GAIN <= found <= point.value + 0.1 + 3 * point.decrement**2:
                break
            x, value = trial, found
    if x is point.vector:
        return Optimum(x, value, converged, point.information)
    return Optimum(x, value, converged or bool(((x <= low) | (x >= high)).all()))


def _by_cubic(exact: Expansion, rough: Expansion, x: float, low: float, high: float) -> Optimum | None:
    """From a sample's maximum, a cubic whose last term comes from the sample usually finishes in one pass."""
    for _ in range(4):
        (value, first, second), third = exact(x), (rough(x + 0.01)[2] - rough(x - 0.01)[2]) / 0.02
        room = second**2 - 2 * first * third
        if not (second < 0 and np.isfinite(value + room)):
            return None
        step = 2 * first / (np.sqrt(room) - second) if room > 0 else -first / second
        x += float(np.clip(step, -1, 1))
        if not low < x < high:
            return None
        # Even if the sample's third derivative is 2% off, the result must be within 0.005 standard errors.
        if abs(step) < 0.04 and 0.02 * max(abs(third), -second) * step**2 / 2 < 0.005 * np.sqrt(-second):
            value += step * (first + step * (second / 2 + step * third / 6))
            return Optimum(np.array([x]), value, True, Information(np.array([[-second - third * step]])))
    return None
