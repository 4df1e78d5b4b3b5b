"""Solves several estimating equations at once, where each has one unknown, by safeguarded scoring steps."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mglm.numerics import Array

# Bisection alone narrows the range of a correlation to `_MIN_BRACKET` in about 35 steps, so this leaves ample room.
_MAX_STEPS = 100
# A narrower bracket has found the root, or the bound that the root lies beyond.
_MIN_BRACKET = 1e-10


class EquationValues(NamedTuple):
    """The total of each estimating equation, and its information: minus its derivative by its unknown."""

    totals: Array
    information: Array


class EquationRoots(NamedTuple):
    """Where a search ended, each equation's information before the last step, and whether all of them converged."""

    values: Array
    information: Array
    converged: bool


def solve_by_scoring(
    equations: Callable[[Array], EquationValues], start: Array, low: Array, high: Array, tolerance: float
) -> EquationRoots:
    """Return the roots of equations that each have one unknown, by scoring steps with bisection as a safeguard.

    Each equation is taken to fall as its unknown rises, as a score does. So the signs seen so far bracket each root. A
    scoring step, total / information, that leaves the bracket is replaced by the bracket's midpoint. So is a step whose
    information is not positive. After `_MAX_STEPS` steps, the last values are returned as not converged.

    Args:
        equations: Evaluates all the equations, at a value for each unknown.
        start: The first values to try.
        low: The lower bounds. An unknown whose root lies beyond a bound ends on that bound.
        high: The upper bounds.
        tolerance: The search ends after steps that are all shorter than this many standard errors.
    """
    values = np.clip(start, low, high)
    root_is_above = np.full(start.size, -np.inf)
    root_is_below = np.full(start.size, np.inf)

    for _ in range(_MAX_STEPS):
        totals, information = equations(values)
        root_is_above = np.where(totals > 0, values, root_is_above)
        root_is_below = np.where(totals < 0, values, root_is_below)
        bracket_low = np.maximum(root_is_above, low)
        bracket_high = np.minimum(root_is_below, high)

        trial = np.clip(values + totals / information, low, high)
        step_in_standard_errors = np.abs(trial - values) * np.sqrt(information)
        has_converged = (bracket_high - bracket_low < _MIN_BRACKET) | (step_in_standard_errors < tolerance)

        # Only a last step may land on a value that has been tried. Any other such step would go round in a circle.
        is_inside = (trial > root_is_above) & (trial < root_is_below)
        is_inside_or_on_edge = (trial >= root_is_above) & (trial <= root_is_below)
        is_accepted = (information > 0) & np.where(has_converged, is_inside_or_on_edge, is_inside)
        values = np.where(is_accepted, trial, (bracket_low + bracket_high) / 2)
        if has_converged.all():
            break
    return EquationRoots(values, information, converged=bool(has_converged.all()))
